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
