"""Which two channels are the ears, and whether one of them is wired the wrong way round."""

import torch
from torch import Tensor

_UNUSED = 1e-3  # of the second loudest channel's power
_COPIED = 1e-5  # the share of a channel's power that a copy of it leaves unexplained
_WHITENING = 0.7  # at 1, bands that hold no sound would count as much as the others
_CLEARLY_DEEPER, _LEAST_DEPTH = 1.3, 0.15  # of a trough, beside the highest peak and beside that of a lone source


def first_pair(channels: Tensor) -> Tensor:
    """The first channel that sounds, and the next that sounds and is no copy of it: (..., channel, time)."""
    if channels.shape[-2] == 2:
        return channels
    power = channels.var(-1, correction=0, keepdim=True)
    sounds = power > _UNUSED * power.topk(2, -2).values[..., 1:, :]
    left = channels.take_along_dim(sounds.byte().argmax(-2, keepdim=True), -2)
    differs = 1 - torch.cosine_similarity(channels, left, -1, eps=1e-20)[..., None].square() > _COPIED
    right = channels.take_along_dim((sounds * (1 + differs)).argmax(-2, keepdim=True), -2)
    return torch.cat([left, right], -2)


def right_way_round(pair: Tensor, reach: int) -> Tensor:
    """Invert the second microphone if it mirrors the first.

    A source puts a peak at its lag in the generalised cross-correlation (Knapp and Carter), and a trough if a
    microphone is inverted. A tone has both within `reach` samples, and is left alone.
    """
    size = 1 << (pair.shape[-1] + 2 * reach).bit_length()
    left, right = torch.fft.rfft(pair, size).unbind(-2)
    cross = left * right.conj()
    whitened = cross / (cross.abs() + 1e-12) ** _WHITENING
    correlation = torch.fft.irfft(whitened, size).roll(reach, -1)[..., : 2 * reach + 1]
    peak, depth = correlation.amax(-1, keepdim=True), -correlation.amin(-1, keepdim=True)
    is_mirrored = (depth > _CLEARLY_DEEPER * peak) & (depth > _LEAST_DEPTH * whitened.abs().mean(-1, keepdim=True))
    return torch.stack([pair[..., 0, :], torch.where(is_mirrored, -pair[..., 1, :], pair[..., 1, :])], -2)
