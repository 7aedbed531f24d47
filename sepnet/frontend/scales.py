"""Auditory frequency scales."""

from collections.abc import Callable

import torch
from torch import Tensor

from sepnet.validation.errors import require_choice

_Warp = Callable[[Tensor], Tensor]

# Hz to scale and back, each up to an affine map: Glasberg and Moore's ERB number, Traunmueller's Bark.
_SCALES: dict[str, tuple[_Warp, _Warp]] = {
    "erb": (lambda hz: torch.log1p(0.00437 * hz), lambda number: torch.expm1(number) / 0.00437),
    "bark": (lambda hz: hz / (1960 + hz), lambda number: 1960 * number / (1 - number)),
    "log": (torch.log, torch.exp),
}


def spaced_frequencies(low: float, high: float, count: int, spacing: str) -> Tensor:
    """`count` frequencies from `low` to `high` Hz, in even steps of `erb`, `bark` or `log`."""
    require_choice("spacing", spacing, _SCALES)
    warp, unwarp = _SCALES[spacing]
    first, last = warp(torch.tensor([low, high], dtype=torch.float64)).tolist()
    return unwarp(torch.linspace(first, last, count, dtype=torch.float64)).float()


def erb(frequency: Tensor) -> Tensor:
    """The equivalent rectangular bandwidth of the ear's filter at a frequency, both in Hz."""
    return 24.7 * (0.00437 * frequency + 1)
