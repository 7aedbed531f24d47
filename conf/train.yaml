defaults:
  - common
  - model: fhmm
  - data: talkers
  - trainer: default
  - training: default
  - _self_
  - experiment: null
  - override hydra/job_logging: none

output: outputs/train
checkpoint: null # a model to go on from
resume: false
