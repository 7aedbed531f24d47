defaults:
  - common
  - model: coherence
  - data: talkers
  - trainer: default
  - _self_
  - experiment: null
  - override hydra/job_logging: none

output: outputs/evaluate
checkpoint: null
metrics: null # a list of names; null for all
examples: 3 # mixtures shown in TensorBoard
tolerance: 0.05 # seconds within which a boundary counts as found
labels: # for label files that do not say it themselves
  start: null # a table's column of times, by its header or its number from 1
  end: null # and its column of ends
  unit: null # s, ms or samples
  tier: null # of a TextGrid, by its name or its number from 1
