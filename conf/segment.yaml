defaults:
  - common
  - model: onsets
  - _self_
  - experiment: null
  - override hydra/job_logging: none

inputs: []
output: outputs/segment
checkpoint: null
device: auto
track: null # of several audio tracks, its number from 1; null for the one that a player plays
