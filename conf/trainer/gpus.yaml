# One process a GPU. Under Slurm, the launcher asks for as many as `devices` and `num_nodes` say.
defaults:
  - default
  - _self_

accelerator: cuda
devices: 4
strategy: ddp
