# @package _global_
# The third stretch of the shipped weights, with --resume: scenes as long as a chunk, fainter noises, and more
# variety and decay, since the network has begun to know its talkers.
defaults:
  - coherence_features_late
  - _self_

training:
  batch_size: 18
  learning_rate: 0.0015
  weight_decay: 0.1
  lengths: [1, 0.5, 1, 2, 1, 3]
  augmentation:
    colour: 4.5
    snr: [-6, 17]
    turns: 0.17
  scenes:
    one_in_noise: 0.2
    synthetic_voices: 0.025
