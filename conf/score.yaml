defaults:
  - common
  - _self_
  - override hydra/job_logging: none

estimates: null
references: null
mixtures: null # --mixtures; without them, the scores that compare with the mixture are missing
output: outputs/score
layout: # auto, by_mixture (NAME/s1.wav), by_source (s1/NAME.wav) or flat (NAME_s1.wav)
  estimates: auto
  references: auto
metrics: null # a list of names; null for all
examples: 3 # mixtures shown in TensorBoard
