defaults:
  - common
  - _self_
  - override hydra/job_logging: none

inputs: []
output: outputs/gather
