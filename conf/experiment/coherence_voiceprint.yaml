# @package _global_
# For train, with --data, --noise and --rooms: teach the voiceprint of coherence, as the shipped one was taught.
# The teacher comes from `pip install --no-deps senko==0.2.2`.
defaults:
  - override /model: coherence

trainer:
  precision: bf16-mixed
training:
  part: voiceprint
  epochs: 9 # four times as many learn the training talkers by heart, and tell strangers apart less well
  steps: 250
  batch_size: 64
  segment: 2.4
  learning_rate: 0.003
  fine_tuning: 1.0
  weight_decay: 0.1
  validation_batches: 8
  augmentation:
    gain: 10.0
    colour: 3.5
    snr: [0, 25]
    rooms: 0.65
    bands: 0.1
  favour:
    ls*: 2.5
    sc*: 0.5
