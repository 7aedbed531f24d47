# @package _global_
# For train on four GPUs, with --data LibriSpeech (whose train-* talkers LibriMix mixes) and --noise WHAM!'s tr folder.
# NOT RUN: these sizes are a guess from the small model, and nothing has been measured with them.
defaults:
  - coherence_features
  - override /trainer: gpus
  - _self_

model:
  width: 512
  depth: 6
data:
  workers: 8
training:
  epochs: 200
  steps: 1000
  batch_size: 16
  segment: 4.0
  learning_rate: 0.002
