"""The trained weights that ship. Each has a model card beside it."""

from functools import cache
from importlib.resources import files

import torch
from torch import Tensor

from sepnet.validation.errors import require


@cache
def shipped(name: str) -> dict[str, Tensor]:
    """The tensors of that name, as stored: in half precision, to be copied into a module."""
    path = files(__name__) / f"{name}.pt"
    require(path.is_file(), f"the weights {name}.pt are missing from this install of sepnet; install it again")
    with path.open("rb") as file:
        return torch.load(file, map_location="cpu", weights_only=True)
