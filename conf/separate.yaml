defaults:
  - common
  - model: fhmm
  - _self_
  - experiment: null
  - override hydra/job_logging: none

inputs: []
output: outputs/separate
checkpoint: null
device: auto
