defaults:
  - common
  - _self_
  - override hydra/job_logging: none

output: outputs/demo
