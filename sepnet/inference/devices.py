"""Choose where a model runs."""

import torch

from sepnet.validation.errors import SepnetError, require


def pick_device(name: str, needs_float64: bool = False) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    require(not (needs_float64 and name.startswith("mps")), "this model needs float64, which MPS lacks; use device=cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise SepnetError(f"device={name} is not available here; try device=cpu") from error
