# Two processes on gloo, to try DDP with no GPU.
defaults:
  - default
  - _self_

accelerator: cpu
devices: 2
strategy: ddp
