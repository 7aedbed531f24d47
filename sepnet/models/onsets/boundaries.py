"""From spikes to boundaries and segments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

BAND_POOL = 20  # steps in a column of `Tally.bands`
_STEPS_AT_ONCE = 1 << 18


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

    def starts_a_burst(counts: Tensor) -> Tensor:
        return (_window_sums(nn.functional.pad(counts, (0, window - 1)), window) >= needed) & (counts > 0)

    return _steps_where(starts_a_burst, counts, window, shortest)


def peaks(counts: Tensor, needed: float, window: int, shortest: int) -> list[int]:
    """The steps where the spikes in a triangular window are enough, and more than anywhere near."""

    def is_peak(counts: Tensor) -> Tensor:
        density = densities(counts, window)
        nearby = nn.functional.max_pool1d(density[None], 2 * shortest - 1, 1, shortest - 1)[0]
        return (density >= needed) & (density == nearby)

    return _steps_where(is_peak, counts, window + shortest, shortest)


def densities(counts: Tensor, window: int) -> Tensor:
    """The spikes in a triangular window around each step: (..., step) -> the same, in double precision."""
    half = window // 2
    for _ in range(2):
        counts = _window_sums(nn.functional.pad(counts, (half, half)), 2 * half + 1)
    return counts / (2 * half + 1)


def _steps_where(rule: Callable[[Tensor], Tensor], counts: Tensor, reach: int, shortest: int) -> list[int]:
    """Where a rule that looks `reach` steps either way holds, at least `shortest` apart."""
    steps: list[int] = []
    for start in range(0, len(counts), _STEPS_AT_ONCE):
        before = min(start, reach)
        holds = rule(counts[start - before : start + _STEPS_AT_ONCE + reach])[before : before + _STEPS_AT_ONCE]
        for step in (start + holds.nonzero()[:, 0]).tolist():
            if not steps or step - steps[-1] >= shortest:
                steps.append(step)
    return steps


def _window_sums(values: Tensor, window: int) -> Tensor:
    total = nn.functional.pad(values.double().cumsum(-1), (1, 0))
    return total[..., window:] - total[..., :-window]
