"""The precedence effect: an onset arrives before its echoes, so it tells the direction best."""

import torch
from torch import Tensor, nn

_PAST = 6  # frames with which an onset is compared
_EDGE = 6  # frames at each end, where a click is the clip's cut and no onset
_POWER = 6  # of its share of the energy, by which a cell counts; a steady one has a half
_FEW_ONSETS = 0.035  # their mean weight; held notes have under 0.02, and talkers in a room over 0.05


def onset_weights(levels: Tensor) -> tuple[Tensor, Tensor]:
    """Each cell's weight, and whether an item goes by its onsets, (..., 1). Held notes have too few to go by."""
    onsets, loudness = _onsets(levels), levels.sqrt()
    has_enough = (onsets * loudness).sum((-2, -1), keepdim=True) > _FEW_ONSETS * loudness.sum((-2, -1), keepdim=True)
    return onsets.where(has_enough, 1), has_enough[..., 0]


def _onsets(levels: Tensor) -> Tensor:
    """Near one where a band rises over its recent past, before echoes arrive, and near zero where it decays."""
    padded = nn.functional.pad(levels.flatten(0, -2), (_PAST + 1, 0))
    past = nn.functional.max_pool1d(padded, _PAST, 1)[:, : levels.shape[-1]].reshape(levels.shape)
    shares = levels.square() / (levels.square() + past.square() + 1e-12)
    frames = torch.arange(levels.shape[-1], device=levels.device)
    is_edge = (frames < _EDGE) | (frames.flip(0) < _EDGE)
    return shares.where(~is_edge, shares.clamp(max=0.5)) ** _POWER
