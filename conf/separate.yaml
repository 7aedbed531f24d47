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

live: false # --live; the keys below are for it alone, and format may then be raw or raw16 in place of flac
latency: 0.2 # seconds
context: null # seconds of earlier sound that each step hears; null for the model's usual
skip_backlog: false # drop the sound that came while sepnet started, which would stay in a player as a delay
raw: # for samples with no header
  rate: null
  channels: 1
  coding: s16le # or s24le, s32le, f32le, f64le, u8, mulaw, alaw
