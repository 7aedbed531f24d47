# @package _global_
# Temporal coherence for sequences of pure tones, which have no pitch to go by.
defaults:
  - override /model: coherence_paper

model:
  pitch: false
  pull: 0.01
  inertia: 1.0
