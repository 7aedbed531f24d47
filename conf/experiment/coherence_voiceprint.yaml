# @package _global_
# For train, with --data, --noise and --rooms: teach a new voiceprint to coherence, as the shipped one was taught.
# The teacher comes from `pip install --no-deps resemblyzer`, or from training.teacher.
defaults:
  - override /model: coherence

training:
  part: voiceprint
  epochs: 16
  steps: 250
  batch_size: 48
  segment: 1.92
  learning_rate: 0.003
  fine_tuning: 1.0
  weight_decay: 0.1
  validation_batches: 16
  augmentation:
    gain: 10.0
    speed: 0.17
    colour: 3.5
    snr: [0, 25]
    rooms: 0.55
    bands: 0.1
  favour:
    ls*: 2.0
    sc*: 0.5
