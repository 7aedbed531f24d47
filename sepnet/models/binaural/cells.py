"""What the coincidence neurons say of each time-frequency cell.

A band cannot tell a lag from one a whole cycle away, so a cell keeps a phase.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn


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
