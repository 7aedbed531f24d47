"""From spikes to boundaries and segments."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

BAND_POOL = 20  # steps in a column of `Tally.bands`


@dataclass
class Segment:
    """From one boundary to the next, in seconds, and the centres in Hz of the bands in which it began."""

    start: float
    end: float
    bands: list[float]

    def describe_bands(self) -> str:
        return f"{len(self.bands)} bands, {self.bands[0]:.0f}-{self.bands[-1]:.0f} Hz" if self.bands else ""


class Tally(NamedTuple):
    """All that segmentation needs of a spike map; small enough to keep for hours of sound.

    Attributes:
        counts: spikes in each step, (step,).
        bands: which channels fired, (channel, step / BAND_POOL).
    """

    counts: Tensor
    bands: Tensor

    @classmethod
    def of(cls, spikes: Tensor) -> "Tally":
        spikes = spikes.detach()
        padded = nn.functional.pad(spikes, (0, -spikes.shape[1] % BAND_POOL))
        return cls(spikes.sum(0).cpu(), padded.view(len(spikes), padded.shape[1] // BAND_POOL, BAND_POOL).any(-1).cpu())

    @classmethod
    def joined(cls, parts: list["Tally"]) -> "Tally":
        return cls(torch.cat([part.counts for part in parts]), torch.cat([part.bands for part in parts], 1))


def first_crossings(counts: Tensor, needed: float, window: int, shortest: int) -> list[int]:
    """The paper's rule: a spike that starts `window` steps with `needed` spikes, `shortest` after the last."""
    ahead = _window_sums(nn.functional.pad(counts, (0, window - 1)), window)
    boundaries: list[int] = []
    for step in ((ahead >= needed) & (counts > 0)).nonzero()[:, 0].tolist():
        if not boundaries or step - boundaries[-1] >= shortest:
            boundaries.append(step)
    return boundaries


def peaks(counts: Tensor, needed: float, window: int, shortest: int) -> list[int]:
    """The steps where the spikes in a triangular window are enough, and more than anywhere near."""
    half = window // 2
    density = counts
    for _ in range(2):
        density = _window_sums(nn.functional.pad(density, (half, half)), 2 * half + 1)
    density = density / (2 * half + 1)
    nearby = nn.functional.max_pool1d(density[None], 2 * shortest - 1, 1, shortest - 1)[0]
    return first_crossings(((density >= needed) & (density == nearby)).float(), 1, 1, shortest)


def _window_sums(values: Tensor, window: int) -> Tensor:
    total = nn.functional.pad(values.double().cumsum(0), (1, 0))
    return total[window:] - total[:-window]
