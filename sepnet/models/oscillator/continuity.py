"""What lets a stream keep its identity across frames, which the paper leaves open.

Each cue says, from 0 to 1, how much a channel sounds like the first stream: (channel, frame).
"""

import math

import torch
from torch import Tensor, nn

from sepnet.frontend import CochleotopicMap

_STEADY = 0.29  # seconds either side for which a steady sound holds its level
_GLIDING = 0.7  # seconds either side for which a siren's ridge goes on
_GLIDE = 375.0  # channels a second, of 256
LOWEST_GLIDE = 600.0  # Hz; under it, a path could step between the harmonics of a voice
_LOWEST_PITCH = 65.0  # Hz
_RUMBLE = 140.0  # Hz
_STEADY_MARGIN, _GLIDING_MARGIN = 2.4, 1.65  # a floor understates a level that fluctuates
_LINE = 0.4  # seconds for which a voice seldom holds a harmonic above LOWEST_GLIDE
_LINE_FLANKS, _LINE_WIDTH = 10, 3  # channels, of 256
_LINE_HEIGHT = 1.1  # natural log units above the flanks
_NOVELTY, _COMPANY, _LINE_COST, _PERIODICITY = 3.0, 0.45, 8.0, 4.0  # weights of the evidence
_CHANNELS = 256  # for which the widths above are given
_RUMBLE_MARGIN, _RUMBLE_EDGE = 1.7, 6  # the further margin under _RUMBLE, and how steeply it ends
_HEIGHT_LIMITS, _LEAST_HEIGHT = (-1.0, 1.5), 0.3  # natural log units: of one cell of a line, and of where it ends
_NEW = 1.1  # times the lasting level, at which a cell is as likely new as not
_MOST_EXCESS = 3.0  # natural log units either way
_LONELY = 0.03  # the least company, as a share of the usual
_SOUNDING = 0.5  # what it counts that only one voice has a pitch, beside how well a channel repeats
_FFT_STEP = 128  # sizes that are multiples of it are quick


def _widest(values: Tensor, reach: int, dim: int) -> Tensor:
    """The maximum within `reach` steps along `dim`, by doubling."""
    length, covered = values.shape[dim], 0
    while covered < reach:
        step = min(covered + 1, reach - covered, length)
        first, last = values.narrow(dim, 0, step), values.narrow(dim, length - step, step)
        padded = torch.cat([first, values, last], dim)
        values = values.maximum(padded.narrow(dim, 0, length)).maximum(padded.narrow(dim, 2 * step, length))
        covered += step
    return values


def _mirrored(levels: Tensor, margin: int) -> Tensor:
    """With `margin` frames of its reflection at each end, however short it is."""
    period = max(1, 2 * levels.shape[1] - 2)
    folded = torch.arange(-margin, levels.shape[1] + margin, device=levels.device) % period
    return levels[:, torch.minimum(folded, period - folded)]


def _smoothed(values: Tensor) -> Tensor:
    return nn.functional.avg_pool1d(values, 3, 1, 1, count_include_pad=False)


def lasting_level(levels: Tensor, frequencies: Tensor, hop: float) -> Tensor:
    """The level that sounds lasting longer than a syllable could reach in each cell, (channel, frame).

    It is the greater of two morphological openings: along time, and along any gliding path.
    """
    steady, gliding = round(_STEADY / hop), round(_GLIDING / hop)
    margin = max(2 * steady, gliding) + 1
    mirrored, upper = _mirrored(levels, margin), frequencies[:, None] > LOWEST_GLIDE

    filled = torch.where(upper, _widest(_widest(mirrored, 1, 0), 1, 1), mirrored)  # over a ring's flutter
    floor = _widest(-_widest(-filled, steady + 1, 1), steady, 1)
    floor = (
        floor * _STEADY_MARGIN * (1 + _RUMBLE_MARGIN * torch.exp(-((frequencies[:, None] / _RUMBLE) ** _RUMBLE_EDGE)))
    )

    both_ways = paths = torch.stack([mirrored, mirrored.flip(1)]) * upper
    reach = max(1, round(_GLIDE * hop * len(levels) / _CHANNELS))
    for _ in range(gliding):
        paths = torch.minimum(both_ways, _widest(paths, reach, 1).roll(1, 2))
    ridge = _GLIDING_MARGIN * torch.minimum(paths[0], paths[1].flip(1))
    return torch.maximum(floor, ridge)[:, margin:-margin]


def line_height(levels: Tensor, frequencies: Tensor, hop: float) -> Tensor:
    """How far a cell's line stands above its flanks, on average over a slow path that starts or ends there.

    Unlike `lasting_level`, this follows a tone that swells, right up to where it stops.
    """
    frames = max(1, round(_LINE / hop))
    flank, width = (max(1, round(channels * len(levels) / _CHANNELS)) for channels in (_LINE_FLANKS, _LINE_WIDTH))
    logs = 0.5 * (_smoothed(_mirrored(levels, frames).square()) + 1e-8).log()
    padded = nn.functional.pad(logs.T, (flank, flank), "replicate").T
    height = (logs - (padded[: -2 * flank] + padded[2 * flank :]) / 2).clamp(*_HEIGHT_LIMITS)
    both_ways = sums = torch.stack([height, height.flip(1)])
    for _ in range(frames):
        sums = both_ways + _widest(sums, 1, 1).roll(1, 2)
    means = torch.maximum(sums[0], sums[1].flip(1)) / (frames + 1) * (height > _LEAST_HEIGHT)
    return (_widest(means, width, 0) * (frequencies[:, None] > LOWEST_GLIDE))[:, frames:-frames]


def novelty(levels: Tensor, lasting: Tensor, lines: Tensor) -> Tensor:
    """For the CSM: how far a cell rises above what lasts, in the company of others, and off any line."""
    excess = ((levels + 1e-9) / (_NEW * lasting + 1e-9)).log().clamp(-_MOST_EXCESS, _MOST_EXCESS)
    novel = (levels * torch.sigmoid(_NOVELTY * excess)).square().sum(0, keepdim=True)
    company = (novel / (novel.mean() + 1e-12) + _LONELY).log()
    return torch.sigmoid(_smoothed(_NOVELTY * excess + _COMPANY * company) - _LINE_COST * (lines - _LINE_HEIGHT).relu())


def periodicity(cam: CochleotopicMap, signals: Tensor, pitches: Tensor, voices: Tensor) -> Tensor:
    """For the CAM: how much better a channel repeats at the first voice's period than at the second's.

    Args:
        signals: what the CAM analyses, (channel, time).
        voices: the probability of each of `pitches`, (2, pitch, frame).
    """
    size = cam.size + _FFT_STEP * math.ceil(cam.sample_rate / _LOWEST_PITCH / _FFT_STEP)  # so that no period wraps
    hz = torch.fft.rfftfreq(size, 1 / cam.sample_rate, device=signals.device)
    # The autocorrelation at a period is the power spectrum times a cosine; at a period of zero, it is the power.
    combs = voices.mT @ torch.cos(2 * torch.pi * hz / pitches[:, None])  # (voice, frame, point)
    combs = torch.cat([combs, torch.ones_like(combs[:1])]).repeat_interleave(2, -1).transpose(0, 1).contiguous()
    matches = []
    for part in cam.in_groups(signals):
        tapered = nn.functional.pad(cam.frames(part).transpose(0, 1) * cam.tapers[0], (0, size - cam.tapers.shape[1]))
        parts = torch.view_as_real(torch.fft.rfft(tapered)).flatten(-2)  # (frame, channel, real and imaginary points)
        matches.append(combs @ (parts * parts).mT)  # (frame, 3, channel)
    *repeats, power = torch.cat(matches, 2).permute(1, 2, 0)
    first, second = (own / (power + 1e-12) for own in repeats)
    sounding = voices.sum(1)
    return torch.sigmoid(_PERIODICITY * (first - second + _SOUNDING * (sounding[0] - sounding[1])))
