"""A step function that passes gradients."""

import torch
from torch import Tensor


def heaviside(excess: Tensor, width: float = 0.25) -> Tensor:
    """One where `excess` is positive. Its gradient is that of sigmoid(excess / width)."""
    step = (excess > 0).to(excess.dtype)
    if not excess.requires_grad:
        return step
    smooth = torch.sigmoid(excess / width)
    return step + (smooth - smooth.detach())
