"""All that pulsed neurons need of a band: when it rises through zero, and how strong it is."""

from typing import NamedTuple

import torch
from torch import Tensor, nn


class Outline(NamedTuple):
    """Time is counted in periods of one hop, each centred on a frame, so it starts half a hop before the sound.

    Attributes:
        rises: the upward zero crossings, (..., band, time).
        energies: of the band and of its slope, in each period before and after its frame's centre:
            (2, ..., band, frame + 1, 2).
    """

    rises: Tensor
    energies: Tensor

    @classmethod
    def of(cls, bands: Tensor, hop: int) -> "Outline":
        """From (..., band, time)."""
        samples, before = bands.shape[-1], hop // 2
        both = torch.stack([bands, bands.diff(prepend=bands[..., :1])])
        padded = nn.functional.pad(both, (before, (samples // hop + 2) * hop - before - samples))
        halves = padded.unflatten(-1, (-1, hop)).tensor_split([before], -1)
        energies = torch.stack([torch.linalg.vector_norm(half, dim=-1) for half in halves], -1).square()
        return cls(upward_crossings(padded[0, ..., :-hop]), energies)

    def period_levels(self, hop: int) -> Tensor:
        """Each period's RMS: (..., band, frame)."""
        return (self.energies[0, ..., :-1, :].sum(-1) / hop).sqrt()

    def frame_powers(self, hop: int) -> Tensor:
        """The mean squares of the band and of its slope over two hops around each frame: (2, ..., band, frame)."""
        between = nn.functional.pad(self.energies[..., :-1, 1] + self.energies[..., 1:, 0], (1, 0))
        return (between[..., :-1] + between[..., 1:]) / (2 * hop)


def upward_crossings(bands: Tensor) -> Tensor:
    positive = bands > 0
    return nn.functional.pad(positive[..., 1:] & ~positive[..., :-1], (1, 0))
