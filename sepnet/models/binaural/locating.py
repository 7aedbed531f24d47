"""Count the sources and find their lags, as the peaks of a steered response over the phase histogram."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from sepnet._moved import former_names
from sepnet.models.binaural.cells import Cells
from sepnet.models.binaural.histogram import lag_spread, line, phase_histogram, row_frequencies

__getattr__ = former_names(__name__)
_STEP = 1e-5  # seconds between the lags that are tried
_FIT = 0.25  # radians within which a cell supports a lag
_EXPLAINED = 0.5  # radians within which a source accounts for a cell
_CLOSEST, _CLOSEST_SHARE = 1.5e-4, 0.47  # seconds between two sources, or that share of the spread if it is less
# A further source needs NEEDED (unexplained + ROUNDING)^GROWTH over chance, all as shares of the first one's support.
# That grows with noise and echoes, but more slowly, so it serves both a faint note in silence and a talker in a room.
_NEEDED, _GROWTH = 0.15, 0.7
_ROUNDING = 0.02  # the chain rounds each lag to a neuron, which leaves some of even a lone source unexplained
_HEAD, _HEAD_CORNER = 0.2, 1300.0  # around a head, lags are longer by this share under this frequency in Hz
_HEAD_MARGIN = 1.05  # by which that must fit better than one lag for all frequencies; a tone fits both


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
    spread = lag_spread(cells)
    closest = (_CLOSEST_SHARE * spread).clamp(max=_CLOSEST)
    first, *others = islice(_peaks(phase_histogram(cells, spread, in_rooms), reach, closest, in_rooms), most)
    goes_on, found = first.lag.isfinite(), [first.lag]
    for peak in others:
        needed = _NEEDED * first.support ** (1 - _GROWTH) * (peak.unexplained + _ROUNDING * first.support) ** _GROWTH
        goes_on = goes_on & ((peak.support - peak.chance > needed) | exactly)
        found.append(peak.lag.where(goes_on, -torch.inf))
    lags = torch.cat(found, -1).sort(descending=True).values
    count = max(1, int(lags.isfinite().sum(-1).max()))
    return lags.where(lags.isfinite(), torch.nan)[..., :count]


def _peaks(histogram: Tensor, reach: float, closest: Tensor, allows_head: bool) -> Iterator[_Peak]:
    """Take the best supported lag, drop its cells, and go on. The lag is minus infinity once none is left."""
    lags, ways, lines = _lines(round(reach / _STEP), allows_head, histogram.dtype, histogram.device)

    def supports(histogram: Tensor) -> Tensor:
        """(..., way, lag)."""
        return (histogram.flatten(-2) @ lines.T).unflatten(-1, (len(ways), -1))

    by_way = supports(histogram)
    best_of_way = by_way.amax(-1)
    way = (best_of_way[..., -1] > _HEAD_MARGIN * best_of_way[..., 0]).long()
    free = torch.ones_like(lags, dtype=torch.bool)
    for _ in range(len(lags)):
        support = by_way.take_along_dim(way[..., None, None], -2)[..., 0, :]
        towards_zero = 1e-6 * (support.amax(-1, keepdim=True) + 1e-20) * lags.abs() / reach  # breaks ties
        best = torch.where(free, support - towards_zero, -1).argmax(-1, keepdim=True)
        histogram = histogram * (1 - line(lags[best] * ways[way], _EXPLAINED)) ** 2
        yield _Peak(
            lags[best].where(free.any(-1, keepdim=True), -torch.inf),
            support.gather(-1, best),
            support.mean(-1, keepdim=True),
            histogram.sum((-2, -1)).unsqueeze(-1),
        )
        free, by_way = free & ((lags - lags[best]).abs() > closest), supports(histogram)


def _lines(steps: int, allows_head: bool, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The lags to try, the ways in which the phase may turn with them, and the line of each way and lag."""
    lags, frequencies = _STEP * torch.arange(-steps, steps + 1, device=device), row_frequencies(device)
    # The phases may follow a head, or a talker beside one is found in the bass and again in the treble.
    around_head = frequencies * (1 + _HEAD / (1 + (frequencies / _HEAD_CORNER) ** 4))
    ways = torch.stack([frequencies, around_head][: 1 + allows_head])  # turns of the phase in a second of lag
    return lags, ways, line(lags[:, None] * ways[:, None], _FIT).flatten(0, 1).flatten(1).to(dtype)
