defaults:
  - common
  - model: onsets
  - _self_
  - experiment: null
  - override hydra/job_logging: none

inputs: []
output: outputs/segment
checkpoint: null
device: auto
