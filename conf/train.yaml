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
tolerance: 0.02 # seconds within which a boundary is right when an onset model validates
labels: # for label files that do not say it themselves
  start: null # a table's column of times, by its header or its number from 1
  end: null # and its column of ends
  unit: null # s, ms or samples
  tier: null # of a TextGrid, by its name or its number from 1
