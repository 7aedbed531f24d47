# @package _global_
# For train, with --data, --noise and --rooms: the features of coherence from scratch, as the shipped ones began.
defaults:
  - override /model: coherence

model:
  pretrained: false
trainer:
  precision: bf16-mixed
training:
  epochs: 60
  steps: 250
  batch_size: 8
  segment: 3.2
  learning_rate: 0.003
  validation_batches: 16
  augmentation:
    gain: 3.0
    speed: 0.14
    colour: 4.0
    snr: [-6, 12]
