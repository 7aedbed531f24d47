"""Make a checkpoint the weights that ship: `python -m experiments.ship_weights run/model.ckpt`."""

import argparse
from pathlib import Path

import torch

import sepnet
from sepnet import weights
from sepnet.models import OnsetSegmenter

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path, help="of coherence or onsets_speech")
    model = sepnet.load(parser.parse_args().checkpoint)
    if isinstance(model, OnsetSegmenter):
        name, tensors = "onsets_speech", dict(model.named_parameters())
    else:
        name, tensors = "coherence", model.channels.state_dict()
    halves = {key: tensor.detach().half() for key, tensor in tensors.items()}
    torch.save(halves, Path(weights.__file__).with_name(f"{name}.pt"))
