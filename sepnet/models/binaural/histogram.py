"""The cells of a clip, counted by frequency and phase. A source is a line through the histogram."""

import torch
from torch import Tensor, nn

from sepnet.models.binaural.cells import Cells

_ROW, _ROWS = 25.0, 240  # Hz in a row, and the rows, up to 6 kHz
_PHASES = 64
_BASS = 150.0, 600.0  # Hz; here no lag up to 0.8 ms is a cycle off
_LEAST_SPREAD = 4e-5  # seconds, one neuron of the chain
_FULL_WEIGHT = 0.25  # turns of the phase over the spread; in lower rows all lags look alike, so they count for less
_PAST = 6  # frames with which an onset is compared
_PRECEDENCE = 6  # the power of its share of the energy by which a cell counts; a steady one has a half
_EDGE = 6  # frames at each end, where a click is the clip's cut and no onset
_FEW_ONSETS = 0.035  # their mean weight; held notes have under 0.02, and talkers in a room over 0.05


def lag_spread(cells: Cells) -> Tensor:
    """The mean size of the lags in the bass, (..., 1) in seconds. It is larger for microphones further apart."""
    is_bass = (cells.frequencies > _BASS[0]) & (cells.frequencies < _BASS[1])
    weights = cells.phasors.abs() * cells.levels.sqrt() * is_bass
    lags = cells.phasors.angle().abs() / (2 * torch.pi * cells.frequencies.clamp(min=_BASS[0]))
    return ((weights * lags).sum((-2, -1)) / (weights.sum((-2, -1)) + 1e-20)).clamp(min=_LEAST_SPREAD).unsqueeze(-1)


def phase_histogram(cells: Cells, spread: Tensor, by_onsets: bool) -> Tensor:
    """(..., frequency, phase). An onset arrives before its echoes, so `by_onsets` weighs it most."""
    row = (cells.frequencies / _ROW).round().long()
    column = (cells.phasors.angle() * _PHASES / (2 * torch.pi)).round().long() % _PHASES
    loudness = (cells.levels / (cells.levels.amax((-2, -1), keepdim=True) + 1e-20)).sqrt()
    weights = cells.phasors.abs() * loudness * (row < _ROWS) * (_precedence(cells.levels) if by_onsets else 1)
    indices = (row.clamp(max=_ROWS - 1) * _PHASES + column).flatten(-2)
    counts = weights.new_zeros(*indices.shape[:-1], _ROWS * _PHASES).scatter_add(-1, indices, weights.flatten(-2))
    emphasis = (row_frequencies(spread.device) * spread / _FULL_WEIGHT).clamp(max=1)
    return counts.unflatten(-1, (_ROWS, _PHASES)) * emphasis[..., None]


def row_frequencies(device: torch.device) -> Tensor:
    return _ROW * torch.arange(_ROWS, device=device)


def line(turns: Tensor, width: float) -> Tensor:
    """Near one within `width` radians of a phase of so many `turns`: (..., frequency) -> (..., frequency, phase)."""
    errors = 2 * torch.pi * (torch.arange(_PHASES, device=turns.device) / _PHASES - turns[..., None])
    return errors.cos_().sub_(1).div_(width**2).clamp_(min=-30).exp_()


def _precedence(levels: Tensor) -> Tensor:
    """Each cell's weight. Held notes have too few onsets to go by, and the filters' ringing at those would mislead."""
    onsets, loudness = _onsets(levels), levels.sqrt()
    has_enough = (onsets * loudness).sum((-2, -1), keepdim=True) > _FEW_ONSETS * loudness.sum((-2, -1), keepdim=True)
    return onsets.where(has_enough, 1)


def _onsets(levels: Tensor) -> Tensor:
    """Near one where a band rises over its recent past, and near zero where it decays."""
    padded = nn.functional.pad(levels.flatten(0, -2), (_PAST + 1, 0))
    past = nn.functional.max_pool1d(padded, _PAST, 1)[:, : levels.shape[-1]].reshape(levels.shape)
    shares = levels.square() / (levels.square() + past.square() + 1e-12)
    frames = torch.arange(levels.shape[-1], device=levels.device)
    is_edge = (frames < _EDGE) | (frames.flip(0) < _EDGE)
    return shares.where(~is_edge, shares.clamp(max=0.5)) ** _PRECEDENCE
