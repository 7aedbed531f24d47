"""Make a checkpoint of `coherence` the weights that ship: `python -m experiments.ship_weights run/model.ckpt`."""

import argparse
from pathlib import Path

import torch

import sepnet
from sepnet import weights

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    tensors = sepnet.load(parser.parse_args().checkpoint).channels.state_dict()
    torch.save(
        {name: tensor.half() for name, tensor in tensors.items()}, Path(weights.__file__).with_name("coherence.pt")
    )
