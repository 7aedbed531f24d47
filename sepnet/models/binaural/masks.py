"""From lags to masks, which the paper does not make."""

import torch
from torch import Tensor, nn

from sepnet.models.binaural.cells import Cells

_SHARPNESS = 4.0  # log odds for a cell that lies on one source's phase
_RESOLUTION = 0.08  # of 1 - cos; sources whose phases are closer than this cannot be told apart
_APART = 0.3  # of the same; a band in which they are so far apart is trusted in full
_NEIGHBOURHOOD = 5, 3  # bands and frames
_CONTEXT, _LEAST_SHARE = 0.6, 0.02  # the weight of the neighbours' log share, and the floor under it
_LEVEL_SPREAD = 3.0  # dB by which a source's cells miss its level difference
_LEVEL_BANDS = 5  # over which that difference is measured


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
    trust = levels * apart.clamp(max=_APART) + 1e-20
    weighted = torch.cat([evidence.softmax(-3) * trust, trust], -3)
    around = nn.functional.avg_pool2d(weighted, _NEIGHBOURHOOD, 1, [size // 2 for size in _NEIGHBOURHOOD])
    return (evidence + _CONTEXT * (around[..., :-1, :, :] / around[..., -1:, :, :] + _LEAST_SHARE).log()).softmax(-3)


def _level_evidence(differences: Tensor, shares: Tensor, levels: Tensor) -> Tensor:
    """The log likelihood of each cell's level difference under each source's, which the phases' `shares` reveal."""
    weights = shares.square() * levels.sqrt() + 1e-20
    sums = [_over_nearby_bands(values.sum(-1, keepdim=True)) for values in (weights * differences, weights)]
    return -2 * torch.log1p(((differences - sums[0] / sums[1]) / _LEVEL_SPREAD).square() / 2)  # heavy-tailed


def _over_nearby_bands(values: Tensor) -> Tensor:
    return nn.functional.avg_pool2d(values, (_LEVEL_BANDS, 1), 1, (_LEVEL_BANDS // 2, 0))
