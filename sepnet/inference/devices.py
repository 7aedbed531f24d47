"""Choose where a model runs."""

import torch

from sepnet.errors import SepnetError


def pick_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise SepnetError(f"device={name} is not available here; try device=cpu") from error
