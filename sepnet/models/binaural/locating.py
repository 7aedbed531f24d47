"""From coincidences to lags and masks, which the paper does not make.

A band cannot tell a lag from one a whole cycle away, so everything here works on phase.
"""

import torch
from torch import Tensor, nn

_LOCATING_BAND = (150.0, 6000.0)  # Hz
_STEP = 1e-5  # seconds between the lags that are tried
_FIT = 0.25  # radians within which a cell supports a lag
_EXPLAINED = 0.5  # radians within which a source accounts for a cell
_CLOSEST = 1.5e-4  # seconds between two sources
_LEAST_SUPPORT = 0.06  # over chance, as a share of the first source's
_SHARPNESS = 4.0
_CONTEXT = 0.6
_RESOLUTION = 0.08


def phasors(coincidences: Tensor, lags: Tensor, frequencies: Tensor) -> Tensor:
    """The mean phase of each cell's firings, with its neighbours in time: (band, frame, neuron) -> (band, frame).

    The modulus is one where they agree, and zero where nothing fired.
    """
    angle = 2 * torch.pi * frequencies[:, None] * lags
    sums = coincidences @ torch.stack([angle.cos(), angle.sin(), torch.ones_like(angle)], -1)
    padded = nn.functional.pad(sums, (0, 0, 1, 1))
    cosine, sine, count = (sums + 0.5 * (padded[:, :-2] + padded[:, 2:])).unbind(-1)
    return torch.complex(cosine, sine) / (count + 1e-3)


def find_lags(
    cells: Tensor, levels: Tensor, frequencies: Tensor, reach: float, most: int, exactly: bool
) -> Tensor:
    """The sources' lags in seconds, from the left: take the best supported, drop its cells, and go on."""
    steps = round(reach / _STEP)
    trials = _STEP * torch.arange(-steps, steps + 1, device=cells.device)
    inside = (frequencies > _LOCATING_BAND[0]) & (frequencies < _LOCATING_BAND[1])
    weights = cells.abs() ** 4 * (levels / (levels.max() + 1e-20)).sqrt() * inside[:, None]
    # A histogram of phase for each band; low bands, where all lags look alike, count for less.
    size = 128
    places = (cells.angle() * size / (2 * torch.pi)).round().long() % size
    histogram = weights.new_zeros(len(cells), size).scatter_add(1, places, weights)
    histogram = histogram * (frequencies[:, None] / 800).clamp(max=1)
    phases = 2 * torch.pi * torch.arange(size, device=cells.device) / size

    def closeness(lags: Tensor, width: float) -> Tensor:
        errors = phases - 2 * torch.pi * frequencies[:, None] * lags[:, None, None]
        return torch.exp(((errors.cos() - 1) / width**2).clamp(min=-30))

    fits = closeness(trials, _FIT).flatten(1)
    found, strongest, free = [], None, torch.ones_like(trials, dtype=torch.bool)
    while len(found) < most and free.any():
        support = fits @ histogram.flatten()
        best = (support - 1e-6 * (support.max() + 1) * trials.abs() / reach).masked_fill(~free, -1).argmax()
        excess = support[best] - 2 * support.mean()
        strongest = support[best] if strongest is None else strongest
        if found and not exactly and excess <= _LEAST_SUPPORT * strongest:
            break
        found.append(trials[best])
        free &= (trials - trials[best]).abs() > _CLOSEST
        histogram = histogram * (1 - closeness(trials[best, None], _EXPLAINED)[0]) ** 2
    return torch.stack(found).sort(descending=True).values


def lag_masks(cells: Tensor, levels: Tensor, frequencies: Tensor, lags: Tensor) -> Tensor:
    """Share each cell by how near its phase is to each source's: (source, band, frame)."""
    expected = torch.exp(2j * torch.pi * lags[:, None] * frequencies)[..., None]
    # Differences count relative to how far apart the sources are in that band.
    apart = (1 - (expected * expected[:, None].conj()).real).sum((0, 1)) / max(1, len(lags) * (len(lags) - 1))
    evidence = (cells * expected.conj()).real / (apart + _RESOLUTION)
    # Where two sources have one phase, the bands around decide.
    trust = levels * apart.clamp(max=0.3) + 1e-20
    weighted = torch.cat([(_SHARPNESS * evidence).softmax(0) * trust, trust[None]])
    around = nn.functional.avg_pool2d(weighted, (5, 3), 1, (2, 1))
    return (_SHARPNESS * evidence + _CONTEXT * (around[:-1] / around[-1] + 0.02).log()).softmax(0)
