"""What the coincidence neurons say of each time-frequency cell.

A band cannot tell a lag from one a whole cycle away, so a cell keeps a phase.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.kernels.blocks import items_at_once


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
        bands = items_at_once(coincidences[..., 0, :, :].numel(), coincidences, levels[..., 0, 0].numel())
        parts = zip(coincidences.split(bands, -3), frequencies.split(bands, -2), strict=True)
        return cls(torch.cat([_phasors(firings, lags, hz) for firings, hz in parts], -2), levels, frequencies)


def _phasors(coincidences: Tensor, lags: Tensor, frequencies: Tensor) -> Tensor:
    padded = nn.functional.pad(coincidences, (0, 0, 1, 1))
    pooled = coincidences.add(padded[..., :-2, :] + padded[..., 2:, :], alpha=0.5)
    angle = 2 * torch.pi * frequencies[..., None] * lags
    sums = torch.complex((pooled * angle.cos()).sum(-1), (pooled * angle.sin()).sum(-1))
    return sums / (pooled.sum(-1) + 1e-3)
