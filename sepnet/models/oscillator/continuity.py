"""What lets a stream keep its identity across frames, which the paper leaves open.

Each cue says, from 0 to 1, how much a channel sounds like the first stream: (channel, frame).
"""

import torch
from torch import Tensor, nn

from sepnet.frontend import CochleotopicMap

_STEADY = 0.29  # seconds either side for which a steady sound holds its level
_GLIDING = 0.7  # seconds either side for which a siren's ridge goes on
_GLIDE = 375.0  # channels a second, of 256
_LOWEST_GLIDE = 600.0  # Hz; under it, a path could step between the harmonics of a voice
_RUMBLE = 140.0  # Hz
_STEADY_MARGIN, _GLIDING_MARGIN = 2.4, 1.65  # a floor understates a level that fluctuates
_SHARPNESS = 4.0


def _widest(values: Tensor, reach: int, dim: int) -> Tensor:
    """The maximum within `reach` steps along `dim`, by doubling."""
    values, covered = values.movedim(dim, 0), 0
    while covered < reach:
        step = min(covered + 1, reach - covered, len(values))
        later, earlier = (torch.cat([values[step:], values[-step:]]), torch.cat([values[:step], values[:-step]]))
        values, covered = torch.maximum(values, torch.maximum(later, earlier)), covered + step
    return values.movedim(0, dim)


def lasting_level(levels: Tensor, frequencies: Tensor, hop: float) -> Tensor:
    """The level that sounds lasting longer than a syllable could reach in each cell, (channel, frame).

    It is the greater of two morphological openings: along time, and along any gliding path.
    """
    steady, gliding, frames = round(_STEADY / hop), round(_GLIDING / hop), levels.shape[1]
    margin, period = max(2 * steady, gliding) + 1, max(1, 2 * frames - 2)
    folded = torch.arange(-margin, frames + margin, device=levels.device) % period
    mirrored, upper = levels[:, torch.minimum(folded, period - folded)], frequencies[:, None] > _LOWEST_GLIDE

    filled = torch.where(upper, _widest(_widest(mirrored, 1, 0), 1, 1), mirrored)  # over a ring's flutter
    floor = _widest(-_widest(-filled, steady + 1, 1), steady, 1)
    floor = floor * _STEADY_MARGIN * (1 + 1.7 * torch.exp(-((frequencies[:, None] / _RUMBLE) ** 6)))

    both_ways = paths = torch.stack([mirrored, mirrored.flip(1)]) * upper
    reach = max(1, round(_GLIDE * hop * len(levels) / 256))
    for _ in range(gliding):
        paths = torch.minimum(both_ways, _widest(paths, reach, 1).roll(1, 2))
    ridge = _GLIDING_MARGIN * torch.minimum(paths[0], paths[1].flip(1))
    return torch.maximum(floor, ridge)[:, margin:-margin]


def novelty(levels: Tensor, lasting: Tensor) -> Tensor:
    """For the CSM: how far a cell rises above what lasts."""
    excess = ((levels + 1e-9) / (lasting + 1e-9)).log().clamp(-3, 3)
    return torch.sigmoid(_SHARPNESS * nn.functional.avg_pool1d(excess, 3, 1, 1, count_include_pad=False))


def periodicity(cam: CochleotopicMap, bands: Tensor, pitches: Tensor, voices: Tensor) -> Tensor:
    """For the CAM: how much better a channel repeats at the first voice's period than at the second's.

    Args:
        bands: analytic cochlear outputs, (channel, time).
        voices: the probability of each of `pitches`, (2, pitch, frame).
    """
    size = 2 * cam.size
    hz = torch.fft.rfftfreq(size, 1 / cam.sample_rate, device=bands.device)
    # The autocorrelation at a period is the power spectrum times a cosine.
    combs = (voices.mT @ torch.cos(2 * torch.pi * hz / pitches[:, None])).transpose(0, 1).contiguous()
    matches = []
    for frames in cam.frames_in_groups(bands):
        spectrum = torch.fft.rfft(frames * cam.tapers[0], size)
        power = spectrum.real.square() + spectrum.imag.square()
        matches.append((combs @ power.permute(1, 2, 0)).permute(1, 2, 0) / (power.sum(-1) + 1e-12))
    first, second = torch.cat(matches, 1)
    sounding = voices.sum(1)
    return torch.sigmoid(_SHARPNESS * (first - second + 0.5 * (sounding[0] - sounding[1])))
