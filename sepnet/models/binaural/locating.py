"""From coincidences to lags and masks, which the paper does not make.

A band cannot tell a lag from one a whole cycle away, so everything here works on phase.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

_HIGHEST, _ROW, _FULL_WEIGHT = 6000.0, 25.0, 800.0  # Hz
_LOUDNESS = 0.5  # the power of its level by which a cell counts
_CHANCE = 1.2  # times the mean support
_STEP = 1e-5  # seconds between the lags that are tried
_FIT = 0.25  # radians within which a cell supports a lag
_EXPLAINED = 0.5  # radians within which a source accounts for a cell
_CLOSEST = 1.5e-4  # seconds between two sources
_LEAST_SUPPORT = 0.006  # over chance, as a share of the first source's, if all that is left supports it
_DIFFUSE = 0.22  # and this share of what is then still unexplained, such as noise and echoes
_SHARPNESS = 4.0
_CONTEXT = 0.6
_RESOLUTION = 0.08


class Cells(NamedTuple):
    """Each is (band, frame).

    Attributes:
        phasors: the mean phase of the firings; the modulus is one where they agree, and zero for none.
        levels: RMS amplitudes.
        frequencies: of what each cell holds, in Hz; a strong partial reaches bands far from its own.
    """

    phasors: Tensor
    levels: Tensor
    frequencies: Tensor

    @classmethod
    def of(cls, coincidences: Tensor, lags: Tensor, levels: Tensor, frequencies: Tensor) -> "Cells":
        """From firings, (band, frame, neuron), pooled with their neighbours in time."""
        padded = nn.functional.pad(coincidences, (0, 0, 1, 1))
        pooled = coincidences + 0.5 * (padded[:, :-2] + padded[:, 2:])
        angle = 2 * torch.pi * frequencies[..., None] * lags
        sums = torch.complex((pooled * angle.cos()).sum(-1), (pooled * angle.sin()).sum(-1))
        return cls(sums / (pooled.sum(-1) + 1e-3), levels, frequencies)


def find_lags(cells: Cells, reach: float, most: int, exactly: bool) -> Tensor:
    """The sources' lags in seconds, from the left: take the best supported, drop its cells, and go on."""
    steps, device = round(reach / _STEP), cells.levels.device
    trials = _STEP * torch.arange(-steps, steps + 1, device=device)
    # A histogram over frequency and phase. Low cells, where all lags look alike, count for less.
    frequencies, size = torch.arange(0, _HIGHEST, _ROW, device=device), 64
    rows = (cells.frequencies / _ROW).round().long()
    weights = cells.phasors.abs() ** 4 * (cells.levels / (cells.levels.max() + 1e-20)) ** _LOUDNESS
    weights = weights * (cells.frequencies / _FULL_WEIGHT).clamp(max=1) * (rows < len(frequencies))
    places = (
        rows.clamp(max=len(frequencies) - 1) * size
        + (cells.phasors.angle() * size / (2 * torch.pi)).round().long() % size
    )
    histogram = (
        weights.new_zeros(len(frequencies) * size).index_add(0, places.flatten(), weights.flatten()).view(-1, size)
    )
    phases = 2 * torch.pi * torch.arange(size, device=device) / size

    def closeness(lags: Tensor, width: float) -> Tensor:
        errors = phases - 2 * torch.pi * frequencies[:, None] * lags[:, None, None]
        return torch.exp(((errors.cos() - 1) / width**2).clamp(min=-30))

    fits = closeness(trials, _FIT).flatten(1)
    found: list[Tensor] = []
    strongest, free = None, torch.ones_like(trials, dtype=torch.bool)
    while len(found) < most and free.any():
        support = fits @ histogram.flatten()
        best = (support - 1e-6 * (support.max() + 1) * trials.abs() / reach).masked_fill(~free, -1).argmax()
        excess = support[best] - _CHANCE * support.mean()
        strongest = support[best] if strongest is None else strongest
        left = histogram * (1 - closeness(trials[best, None], _EXPLAINED)[0]) ** 2
        if (
            found
            and not exactly
            and excess <= (_LEAST_SUPPORT * strongest + _DIFFUSE * left.sum()).clamp(max=0.1 * strongest)
        ):
            break
        found.append(trials[best])
        free &= (trials - trials[best]).abs() > _CLOSEST
        histogram = left
    return torch.stack(found).sort(descending=True).values


def lag_masks(cells: Cells, lags: Tensor) -> Tensor:
    """Share each cell by how near its phase is to each source's: (source, band, frame)."""
    expected, levels = 2 * torch.pi * lags[:, None, None] * cells.frequencies, cells.levels
    # Differences count relative to how far apart the sources are at that frequency.
    apart = (1 - (expected - expected[:, None]).cos()).sum((0, 1)) / max(1, len(lags) * (len(lags) - 1))
    evidence = (cells.phasors.real * expected.cos() + cells.phasors.imag * expected.sin()) / (apart + _RESOLUTION)
    # Where two sources have one phase, the bands around decide.
    trust = levels * apart.clamp(max=0.3) + 1e-20
    weighted = torch.cat([(_SHARPNESS * evidence).softmax(0) * trust, trust[None]])
    around = nn.functional.avg_pool2d(weighted, (5, 3), 1, (2, 1))
    return (_SHARPNESS * evidence + _CONTEXT * (around[:-1] / around[-1] + 0.02).log()).softmax(0)
