defaults:
  - common
  - _self_
  - override hydra/job_logging: none

output: outputs/check
device: auto
only: null # a part of the names of the checks to run, such as oscillator
