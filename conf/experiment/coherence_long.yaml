# @package _global_
# For train, with --data, --noise and --rooms, and without --checkpoint: add the harmonic stage to
# the shipped weights, and go on. On a CPU with no bfloat16, add trainer.precision=32-true.
defaults:
  - coherence_recordings
  - _self_

model:
  harmonic_depth: 2
trainer:
  check_val_every_n_epoch: 10
training:
  epochs: 460
