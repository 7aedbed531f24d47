"""Step functions that pass gradients."""

import torch
from torch import Tensor

from sepnet.runtime.compiling import in_forward_mode

WIDTH = 0.25


def heaviside(excess: Tensor, width: float = WIDTH) -> Tensor:
    """One where `excess` is positive. Its gradient is that of sigmoid(excess / width)."""
    step = (excess > 0).to(excess.dtype)
    if not (excess.requires_grad or in_forward_mode()):
        return step
    smooth = torch.sigmoid(excess / width)
    return step + (smooth - smooth.detach())


def jump(x: Tensor) -> Tensor:
    """One where `x` is positive. Its gradient is 3 / 4 (1 - x^2) between -1 and 1, and nothing outside."""
    step = (x > 0).to(x.dtype)
    if not (x.requires_grad or in_forward_mode()):
        return step
    inside = x.clamp(-1, 1)
    smooth = inside * (3 - inside * inside) / 4
    return step + (smooth - smooth.detach())
