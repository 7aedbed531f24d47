"""Bring recordings to one channel and one level before analysis."""

import torch
from torch import Tensor

_CANCELLED = 0.1  # share of the channels' power under which their mean counts as cancelled


def unit_power(waveform: Tensor, dims: tuple[int, ...] = (-1,)) -> Tensor:
    """Remove the offset and scale to an RMS of one over `dims`. Silence stays silence."""
    tiny = torch.finfo(waveform.dtype).tiny
    # By the peak first, so that squares neither overflow nor vanish.
    scaled = waveform / waveform.detach().abs().amax(dims, keepdim=True).clamp(min=tiny)
    centred = scaled - scaled.mean(-1, keepdim=True)
    return centred * (centred.square().mean(dims, keepdim=True) + 1e-12).rsqrt()


def downmix(mixture: Tensor) -> Tensor:
    """The mean of the channels at unit power: (batch, channel, time) -> (batch, time).

    Where the mean would cancel, channels that oppose the strongest are inverted first.
    """
    mixture = unit_power(mixture, dims=(-2, -1))
    if mixture.shape[1] == 1:
        return mixture[:, 0]
    strongest = mixture.take_along_dim(mixture.square().sum(-1).argmax(1)[:, None, None], dim=1)
    opposed = (mixture * strongest).sum(-1, keepdim=True) < 0
    cancelled = mixture.mean(1, keepdim=True).square().mean(-1, keepdim=True) < _CANCELLED
    return unit_power(torch.where(opposed & cancelled, -mixture, mixture).mean(1))
