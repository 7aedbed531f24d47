"""Hydra configs, shipped as `sepnet.conf`."""
