defaults:
  - common
  - model: coherence
  - _self_
  - experiment: null
  - override hydra/job_logging: none

inputs: []
output: outputs/separate
checkpoint: null
device: auto
track: null # of several audio tracks, its number from 1; null for the one that a player plays
format: wav # of the sources: wav (32-bit float), wav16, wav24, flac (24-bit) or flac16
voice: null # --voice
anchor: null # --anchor
anchor_rate: null # values a second, for a table with no times
