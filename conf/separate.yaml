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
voice: null # --voice
anchor: null # --anchor
anchor_rate: null # values a second, for a table with no times
