"""The cost of explaining a spectrum by the elementwise maximum of two others."""

import torch
from torch import Tensor

from sepnet.kernels.dispatch import fused_form

_BLOCK = 1 << 22  # elements of the (frame, row, column, feature) table held at once


def pair_costs(observed: Tensor, first: Tensor, second: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """|y - max(a_i, b_j)|^2 for chosen pairs of states in each frame.

    Args:
        observed: y, (batch, frame, feature).
        first, second: the proposals a and b, (batch, state, feature).
        rows, columns: the states of each to try, (batch, frame, row) and (batch, frame, column).

    Returns:
        (batch, frame, row, column).
    """
    fused = fused_form("max_emission", observed, first, second)
    if fused and (result := fused.pair_costs(observed, first, second, rows, columns)) is not None:
        return result

    item = torch.arange(len(observed), device=observed.device)[:, None, None]
    step = max(1, _BLOCK // (len(observed) * rows.shape[-1] * columns.shape[-1] * observed.shape[-1]))
    costs = []
    for seen, row, column in zip(observed.split(step, 1), rows.split(step, 1), columns.split(step, 1), strict=True):
        proposed = torch.maximum(first[item, row][:, :, :, None], second[item, column][:, :, None])
        costs.append((proposed - seen[:, :, None, None]).square().sum(-1))
    return torch.cat(costs, dim=1)
