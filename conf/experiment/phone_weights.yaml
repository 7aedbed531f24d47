# @package _global_
# For train, with --data and --noise: onsets_speech from scratch, as the shipped weights were made.
defaults:
  - override /model: onsets_speech

model:
  pretrained: false
training:
  epochs: 16
  steps: 150
  learning_rate: 0.003
  readout_step: 1.0
  gradient_clip: 1.0
  validation_batches: 24
  labelled:
    speed: 0.22
