"""The cells of a clip, counted by the louder ear, frequency and phase. A source is a line through it."""

import torch
from torch import Tensor

from sepnet.models.binaural.cells import Cells

_ROW, _ROWS = 25.0, 240  # Hz in a row, and the rows, up to 6 kHz
_PHASES = 64
_AGREEMENT = 4  # the power of its phasor's modulus by which a cell counts
_FULL_WEIGHT = 800.0  # Hz; lower cells, where all lags look alike, count for less
_SHADOW = 5.0  # dB by which an ear is louder in the cells that cannot come from the other side


def phase_histogram(cells: Cells, emphasis: Tensor | float) -> Tensor:
    """(..., louder ear, frequency, phase), where the ears are the right, neither and the left."""
    row = (cells.frequencies / _ROW).round().long()
    column = (cells.phasors.angle() * _PHASES / (2 * torch.pi)).round().long() % _PHASES
    loudness = (cells.levels / (cells.levels.amax((-2, -1), keepdim=True) + 1e-20)).sqrt()
    height = (cells.frequencies / _FULL_WEIGHT).clamp(max=1) * (row < _ROWS)
    weights = cells.phasors.abs() ** _AGREEMENT * loudness * height * emphasis
    indices = ((_louder_ear(cells) * _ROWS + row.clamp(max=_ROWS - 1)) * _PHASES + column).flatten(-2)
    counts = weights.new_zeros(*indices.shape[:-1], 3 * _ROWS * _PHASES).scatter_add(-1, indices, weights.flatten(-2))
    return counts.unflatten(-1, (3, _ROWS, _PHASES))


def row_frequencies(device: torch.device) -> Tensor:
    return _ROW * torch.arange(_ROWS, device=device)


def line(turns: Tensor, width: float) -> Tensor:
    """Near one within `width` radians of a phase of so many `turns`: (..., frequency) -> (..., frequency, phase)."""
    errors = 2 * torch.pi * (torch.arange(_PHASES, device=turns.device) / _PHASES - turns[..., None])
    return errors.cos_().sub_(1).div_(width**2).clamp_(min=-30).exp_()


def _louder_ear(cells: Cells) -> Tensor | int:
    """0 for the right, 1 for neither and 2 for the left. The bass, which no head shades, tells the gains."""
    if cells.level_differences is None:
        return 1
    bass = cells.levels * (cells.frequencies < _FULL_WEIGHT / 2) + 1e-6 * cells.levels + 1e-20
    gains = (bass * cells.level_differences).sum((-2, -1), keepdim=True) / bass.sum((-2, -1), keepdim=True)
    differences = cells.level_differences - gains
    return (differences > -_SHADOW).long() + (differences > _SHADOW)
