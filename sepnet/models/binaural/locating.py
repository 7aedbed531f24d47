"""From coincidences to lags and masks, which the paper does not make.

A band cannot tell a lag from one a whole cycle away, so everything here works on phase.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

_HIGHEST, _ROW, _FULL_WEIGHT = 6000.0, 25.0, 800.0  # Hz
_LOUDNESS = 0.5  # the power of its level by which a cell counts
_CHANCE = 1.2  # times the mean support
_PHASES = 64  # in the histogram
_STEP = 1e-5  # seconds between the lags that are tried
_FIT = 0.25  # radians within which a cell supports a lag
_EXPLAINED = 0.5  # radians within which a source accounts for a cell
_CLOSEST = 1.5e-4  # seconds between two sources
_LEAST_SUPPORT = 0.006  # over chance, as a share of the first source's, if all that is left supports it
_DIFFUSE = 0.22  # and this share of what is then still unexplained, such as noise and echoes
_IN_ROOMS = 0.02, 0.15  # those two shares where onsets weigh most, and so echoes less
_PAST = 6  # frames with which an onset is compared
_EDGE = 6  # frames at each end, where a click is the clip's cut and no onset
_PRECEDENCE = 6  # the power of its share of the energy by which a cell counts; a steady one has a half
_FEW_ONSETS = 0.035  # their mean weight; held notes have under 0.02, and talkers in a room over 0.05
_HEAD, _HEAD_CORNER = 0.2, 1300.0  # around a head, lags are longer by this share under this frequency in Hz
_HEAD_MARGIN = 1.05  # by which that must fit better than one lag for all frequencies
_BROAD = 0.03  # the share of the histogram that the bass and the treble must each hold for that
_SHADOW = 5.0  # dB by which an ear is louder in the cells that cannot come from the other side
_ASIDE = 1e-4  # seconds of lag from which a source is on a side
_LEVEL_SPREAD = 3.0  # dB by which a source's cells miss its level difference
_LEVEL_BANDS = 5  # over which that difference is measured
_SHARPNESS = 4.0
_CONTEXT = 0.6
_RESOLUTION = 0.08


class Cells(NamedTuple):
    """Each is (..., band, frame).

    Attributes:
        phasors: the mean phase of the firings; the modulus is one where they agree, and zero for none.
        levels: RMS amplitudes.
        frequencies: of what each cell holds, in Hz; a strong partial reaches bands far from its own.
        level_differences: by how many dB the left is louder, or None to go by the lags alone.
    """

    phasors: Tensor
    levels: Tensor
    frequencies: Tensor
    level_differences: Tensor | None = None

    @classmethod
    def of(cls, coincidences: Tensor, lags: Tensor, levels: Tensor, frequencies: Tensor) -> "Cells":
        """From firings, (..., band, frame, neuron), pooled with their neighbours in time."""
        padded = nn.functional.pad(coincidences, (0, 0, 1, 1))
        pooled = coincidences + 0.5 * (padded[..., :-2, :] + padded[..., 2:, :])
        angle = 2 * torch.pi * frequencies[..., None] * lags
        sums = torch.complex((pooled * angle.cos()).sum(-1), (pooled * angle.sin()).sum(-1))
        return cls(sums / (pooled.sum(-1) + 1e-3), levels, frequencies)


def find_lags(cells: Cells, reach: float, most: int, exactly: bool, in_rooms: bool = False) -> Tensor:
    """The sources' lags in seconds, from the left: take the best supported, drop its cells, and go on.

    The result is (..., source), with NaN where an item has fewer sources than another. `in_rooms` weighs onsets over
    their echoes, and allows for a head between the microphones.
    """
    steps, device = round(reach / _STEP), cells.levels.device
    trials = _STEP * torch.arange(-steps, steps + 1, device=device)
    frequencies = torch.arange(0, _HIGHEST, _ROW, device=device)
    phases = 2 * torch.pi * torch.arange(_PHASES, device=device) / _PHASES
    emphasis, by_onsets = _precedence(cells.levels, in_rooms)
    histogram = _histogram(cells, len(frequencies), emphasis)  # (..., louder ear, frequency and phase)
    can_support = torch.stack([trials < _ASIDE, trials.isfinite(), trials > -_ASIDE])  # (louder ear, trial)
    around_head = frequencies * (1 + in_rooms * _HEAD / (1 + (frequencies / _HEAD_CORNER) ** 4))

    def closeness(lags: Tensor, width: float, turns: Tensor) -> Tensor:
        """To a source at each lag, whose phase makes `turns` in a second of lag at each frequency."""
        errors = phases - 2 * torch.pi * turns[..., None] * lags[..., None, None]
        return errors.cos_().sub_(1).div_(width**2).clamp_(min=-30).exp_().flatten(-2)

    # The phases may follow a head, or a talker beside one is found in the bass and again in the treble.
    ways = torch.stack([frequencies, around_head][: 1 + in_rooms])
    fits = closeness(trials, _FIT, ways[:, None]).flatten(0, 1).to(histogram)  # (way and trial, frequency and phase)

    def matches(histogram: Tensor) -> Tensor:
        """(..., louder ear, way, trial)."""
        return (histogram @ fits.T).unflatten(-1, (len(ways), -1))

    by_way = matches(histogram)
    best_of_way = by_way.sum(-3).amax(-1)
    has_head = best_of_way[..., -1:] > _HEAD_MARGIN * best_of_way[..., :1]
    has_head = has_head & _is_broad(histogram.sum(-2), frequencies)
    turns = torch.where(has_head, around_head, frequencies)
    free, found = torch.ones_like(trials, dtype=torch.bool), []
    for number in range(min(most, len(trials))):
        by_way = matches(histogram) if number else by_way
        # Only a head casts a shadow; without one, it is the echoes that make an ear louder.
        support = torch.where(has_head, (by_way[..., -1, :] * can_support).sum(-2), by_way[..., 0, :].sum(-2))
        towards_zero = 1e-6 * (support.amax(-1, keepdim=True) + 1) * trials.abs() / reach  # breaks ties
        best = torch.where(free, support - towards_zero, -1).argmax(-1, keepdim=True)
        lag, own = trials[best], support.gather(-1, best)
        histogram = histogram * (1 - closeness(lag[..., 0], _EXPLAINED, turns).unsqueeze(-2)) ** 2
        if number == 0:
            strongest, goes_on = own, torch.ones_like(own, dtype=torch.bool)
        elif not exactly:
            least = torch.where(by_onsets, _IN_ROOMS[0], _LEAST_SUPPORT)
            diffuse = torch.where(by_onsets, _IN_ROOMS[1], _DIFFUSE)
            needed = least * strongest + diffuse * histogram.sum((-2, -1)).unsqueeze(-1)
            goes_on = goes_on & (own - _CHANCE * support.mean(-1, keepdim=True) > needed.minimum(0.1 * strongest))
        goes_on = goes_on & free.any(-1, keepdim=True)
        found.append(lag.where(goes_on, -torch.inf))
        free = free & ((trials - lag).abs() > _CLOSEST)
    lags = torch.cat(found, -1).sort(descending=True).values
    count = max(1, int(lags.isfinite().sum(-1).max()))
    return lags.where(lags.isfinite(), torch.nan)[..., :count]


def _is_broad(histogram: Tensor, frequencies: Tensor) -> Tensor:
    """(..., 1): whether there is sound well under and well over the head's corner. A tone cannot show a head."""
    rows = histogram.unflatten(-1, (-1, _PHASES)).sum(-1)
    bass, treble = (rows @ part.to(rows) for part in (frequencies < _HEAD_CORNER / 2, frequencies > 1.5 * _HEAD_CORNER))
    return (bass.minimum(treble) > _BROAD * rows.sum(-1)).unsqueeze(-1)


def _precedence(levels: Tensor, wanted: bool) -> tuple[Tensor, Tensor]:
    """Each cell's weight, and whether an item goes by its onsets, (..., 1). Held notes have too few to go by."""
    onsets, loudness = _onsets(levels), levels**_LOUDNESS
    has_enough = (onsets * loudness).sum((-2, -1), keepdim=True) > _FEW_ONSETS * loudness.sum((-2, -1), keepdim=True)
    by_onsets = has_enough & wanted
    return onsets.where(by_onsets, 1), by_onsets[..., 0]


def _onsets(levels: Tensor) -> Tensor:
    """Near one where a band rises over its recent past, before echoes arrive, and near zero where it decays."""
    padded = nn.functional.pad(levels.flatten(0, -2), (_PAST + 1, 0))
    past = nn.functional.max_pool1d(padded, _PAST, 1)[:, : levels.shape[-1]].reshape(levels.shape)
    shares = levels.square() / (levels.square() + past.square() + 1e-12)
    frames = torch.arange(levels.shape[-1], device=levels.device)
    is_edge = (frames < _EDGE) | (frames.flip(0) < _EDGE)
    return shares.where(~is_edge, shares.clamp(max=0.5)) ** _PRECEDENCE


def _histogram(cells: Cells, rows: int, emphasis: Tensor) -> Tensor:
    """Of the cells over louder ear, frequency and phase. Low cells, where all lags look alike, count for less."""
    row = (cells.frequencies / _ROW).round().long()
    column = (cells.phasors.angle() * _PHASES / (2 * torch.pi)).round().long() % _PHASES
    loudness = cells.levels / (cells.levels.amax((-2, -1), keepdim=True) + 1e-20)
    weights = (
        cells.phasors.abs() ** 4 * loudness**_LOUDNESS * (cells.frequencies / _FULL_WEIGHT).clamp(max=1) * (row < rows)
    )
    weights = weights * emphasis
    indices = ((_louder_ear(cells) * rows + row.clamp(max=rows - 1)) * _PHASES + column).flatten(-2)
    counts = weights.new_zeros(*indices.shape[:-1], 3 * rows * _PHASES).scatter_add(-1, indices, weights.flatten(-2))
    return counts.unflatten(-1, (3, -1))


def _louder_ear(cells: Cells) -> Tensor | int:
    """0 for the right, 1 for neither and 2 for the left. The bass, which no head shades, tells the gains."""
    if cells.level_differences is None:
        return 1
    bass = cells.levels * (cells.frequencies < _FULL_WEIGHT / 2) + 1e-6 * cells.levels + 1e-20
    gains = (bass * cells.level_differences).sum((-2, -1), keepdim=True) / bass.sum((-2, -1), keepdim=True)
    differences = cells.level_differences - gains
    return (differences > -_SHADOW).long() + (differences > _SHADOW)


def lag_masks(cells: Cells, lags: Tensor) -> Tensor:
    """Share each cell by how near its phase is to each source's: (..., source, band, frame). A NaN lag gets nothing."""
    phasors, levels, frequencies = (values.unsqueeze(-3) for values in cells[:3])
    is_source = lags.isfinite()[..., None, None]
    count = is_source.sum(-3, keepdim=True)
    expected = 2 * torch.pi * lags.nan_to_num()[..., None, None] * frequencies
    cosines, sines = expected.cos() * is_source, expected.sin() * is_source
    # Differences count relative to how far apart the sources are at that frequency: the mean of 1 - cos over the pairs.
    together = cosines.sum(-3, keepdim=True).square() + sines.sum(-3, keepdim=True).square()
    apart = (count**2 - together).relu() / (count * (count - 1)).clamp(min=1)
    evidence = _SHARPNESS * (phasors.real * cosines + phasors.imag * sines) / (apart + _RESOLUTION)
    evidence = evidence.masked_fill(~is_source, -torch.inf)
    if cells.level_differences is not None:
        evidence = evidence + _level_evidence(cells.level_differences.unsqueeze(-3), evidence.softmax(-3), levels)
    # Where two sources have one phase, the bands around decide.
    trust = levels * apart.clamp(max=0.3) + 1e-20
    around = nn.functional.avg_pool2d(torch.cat([evidence.softmax(-3) * trust, trust], -3), (5, 3), 1, (2, 1))
    return (evidence + _CONTEXT * (around[..., :-1, :, :] / around[..., -1:, :, :] + 0.02).log()).softmax(-3)


def _level_evidence(differences: Tensor, shares: Tensor, levels: Tensor) -> Tensor:
    """The log likelihood of each cell's level difference under each source's, which the phases' `shares` reveal."""
    weights = shares.square() * levels.sqrt() + 1e-20
    sums = [_over_nearby_bands(values.sum(-1, keepdim=True)) for values in (weights * differences, weights)]
    return -2 * torch.log1p(((differences - sums[0] / sums[1]) / _LEVEL_SPREAD).square() / 2)  # heavy-tailed


def _over_nearby_bands(values: Tensor) -> Tensor:
    return nn.functional.avg_pool2d(values, (_LEVEL_BANDS, 1), 1, (_LEVEL_BANDS // 2, 0))
