# With --multirun and the `cluster` extra: every job of the sweep at once, on this machine, whose GPUs they share.
defaults:
  - submitit_local
  - _self_

timeout_min: 1440
