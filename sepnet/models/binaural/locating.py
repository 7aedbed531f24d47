"""Count the sources and find their lags, as the peaks of a steered response over the phase histogram."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from sepnet._moved import former_names
from sepnet.models.binaural.cells import Cells
from sepnet.models.binaural.histogram import line, phase_histogram, row_frequencies
from sepnet.models.binaural.precedence import onset_weights

__getattr__ = former_names(__name__)
_STEP = 1e-5  # seconds between the lags that are tried
_FIT = 0.25  # radians within which a cell supports a lag
_EXPLAINED = 0.5  # radians within which a source accounts for a cell
_CLOSEST = 1.5e-4  # seconds between two sources
_CHANCE = 1.2  # times the mean support
_LEAST_SUPPORT = 0.006  # over chance, as a share of the first source's, if all that is left supports it
_DIFFUSE = 0.22  # and this share of what is then still unexplained, such as noise and echoes
_IN_ROOMS = 0.02, 0.15  # those two shares where onsets weigh most, and so echoes less
_ENOUGH = 0.1
_HEAD, _HEAD_CORNER = 0.2, 1300.0  # around a head, lags are longer by this share under this frequency in Hz
_HEAD_MARGIN = 1.05  # by which that must fit better than one lag for all frequencies
_BROAD = 0.03  # the share of the histogram that the bass and the treble must each hold for that
_ASIDE = 1e-4  # seconds of lag from which a source is on a side


class _Peak(NamedTuple):
    """Each is (..., 1).

    Attributes:
        support: how much of the histogram lies on its line.
        chance: the mean support of all lags.
        unexplained: what is left of the histogram without it.
    """

    lag: Tensor
    support: Tensor
    chance: Tensor
    unexplained: Tensor


def find_lags(cells: Cells, reach: float, most: int, exactly: bool, in_rooms: bool = False) -> Tensor:
    """The sources' lags in seconds, from the left: (..., source), with NaN where an item has fewer than another.

    `in_rooms` weighs onsets over their echoes, and allows for a head between the microphones.
    """
    emphasis, by_onsets = onset_weights(cells.levels) if in_rooms else (1.0, torch.tensor(False))
    response = _SteeredResponse(phase_histogram(cells, emphasis), reach, in_rooms)
    first, *others = response.peaks(most)
    goes_on, found = first.lag.isfinite(), [first.lag]
    for peak in others:
        goes_on = goes_on & (_is_source(peak, first, by_onsets) | exactly)
        found.append(peak.lag.where(goes_on, -torch.inf))
    lags = torch.cat(found, -1).sort(descending=True).values
    count = max(1, int(lags.isfinite().sum(-1).max()))
    return lags.where(lags.isfinite(), torch.nan)[..., :count]


def _is_source(peak: _Peak, first: _Peak, by_onsets: Tensor) -> Tensor:
    least = torch.where(by_onsets, _IN_ROOMS[0], _LEAST_SUPPORT)
    diffuse = torch.where(by_onsets, _IN_ROOMS[1], _DIFFUSE)
    needed = (least * first.support + diffuse * peak.unexplained).minimum(_ENOUGH * first.support)
    return peak.support - _CHANCE * peak.chance > needed


class _SteeredResponse:
    """How much of a histogram, (..., louder ear, frequency, phase), lies on the line of each lag up to `reach`."""

    def __init__(self, histogram: Tensor, reach: float, allows_head: bool) -> None:
        steps, frequencies = round(reach / _STEP), row_frequencies(histogram.device)
        self.histogram, self.reach = histogram, reach
        self.lags = _STEP * torch.arange(-steps, steps + 1, device=histogram.device)
        # The phases may follow a head, or a talker beside one is found in the bass and again in the treble.
        around_head = frequencies * (1 + _HEAD / (1 + (frequencies / _HEAD_CORNER) ** 4))
        ways = torch.stack([frequencies, around_head][: 1 + allows_head])  # turns of the phase in a second of lag
        self.lines = line(self.lags[:, None] * ways[:, None], _FIT).to(histogram)  # (way, lag, frequency, phase)
        best_of_way = self._matches(histogram).sum(-3).amax(-1)
        fits_head = best_of_way[..., -1:] > _HEAD_MARGIN * best_of_way[..., :1]
        self.has_head = fits_head & _is_broad(histogram, frequencies)
        self.turns = torch.where(self.has_head, around_head, frequencies)

    def peaks(self, most: int) -> Iterator[_Peak]:
        """Take the best supported lag, drop its cells, and go on. The lag is minus infinity once none is left."""
        histogram, free = self.histogram, torch.ones_like(self.lags, dtype=torch.bool)
        for _ in range(min(most, len(self.lags))):
            support = self._support(histogram)
            towards_zero = 1e-6 * (support.amax(-1, keepdim=True) + 1) * self.lags.abs() / self.reach  # breaks ties
            best = torch.where(free, support - towards_zero, -1).argmax(-1, keepdim=True)
            lag = self.lags[best]
            histogram = histogram * (1 - line(lag * self.turns, _EXPLAINED).unsqueeze(-3)) ** 2
            yield _Peak(
                lag.where(free.any(-1, keepdim=True), -torch.inf),
                support.gather(-1, best),
                support.mean(-1, keepdim=True),
                histogram.sum((-3, -2, -1)).unsqueeze(-1),
            )
            free = free & ((self.lags - lag).abs() > _CLOSEST)

    def _matches(self, histogram: Tensor) -> Tensor:
        """(..., louder ear, way, lag)."""
        return (histogram.flatten(-2) @ self.lines.flatten(0, 1).flatten(1).T).unflatten(-1, self.lines.shape[:2])

    def _support(self, histogram: Tensor) -> Tensor:
        """(..., lag). Only a head casts a shadow; without one, it is the echoes that make an ear louder."""
        matches = self._matches(histogram)
        can_support = torch.stack([self.lags < _ASIDE, self.lags.isfinite(), self.lags > -_ASIDE])  # (louder ear, lag)
        return torch.where(self.has_head, (matches[..., -1, :] * can_support).sum(-2), matches[..., 0, :].sum(-2))


def _is_broad(histogram: Tensor, frequencies: Tensor) -> Tensor:
    """(..., 1): whether there is sound well under and well over the head's corner. A tone cannot show a head."""
    rows = histogram.sum((-3, -1))
    bass, treble = (rows @ part.to(rows) for part in (frequencies < _HEAD_CORNER / 2, frequencies > 1.5 * _HEAD_CORNER))
    return (bass.minimum(treble) > _BROAD * rows.sum(-1)).unsqueeze(-1)
