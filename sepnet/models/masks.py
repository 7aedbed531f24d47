"""From each source's strength in each cell to masks that add up to one."""

import torch
from torch import Tensor


def ratio_masks(strengths: Tensor) -> Tensor:
    """Share each cell in proportion, and evenly where all are zero: (batch, source, ...) -> the same."""
    padded = strengths + torch.finfo(strengths.dtype).tiny ** 0.5
    return padded / padded.sum(1, keepdim=True)


def binary_masks(strengths: Tensor) -> Tensor:
    """Give each cell to the strongest: (batch, source, ...) -> the same."""
    return torch.zeros_like(strengths).scatter(1, strengths.max(1, keepdim=True).indices, 1.0)
