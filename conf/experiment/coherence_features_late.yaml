# @package _global_
# The second stretch of the shipped weights, with --resume: larger and gentler steps, more overlapping talkers, and
# more of the LibriSpeech readers, whose names begin with ls.
defaults:
  - coherence_features
  - _self_

training:
  batch_size: 12
  learning_rate: 0.002
  augmentation:
    turns: 0.14
  scenes:
    one_talker: 0.065
    two_talkers: 0.7
    tones: 0.015
    synthetic_voices: 0.015
  favour:
    ls*: 2
