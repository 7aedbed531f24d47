"""Muon (Jordan et al.) for the weight matrices, and AdamW for the rest.

`torch.optim.Muon` takes only matrices and iterates in bfloat16, which many CPUs emulate slowly.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
_SMALLEST = 16  # rows or columns; thinner weights are left to AdamW


class Muon(torch.optim.AdamW):
    """Steps along the orthogonalised momentum, scaled so that AdamW's learning rates suit it."""

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is None or weight.ndim < 2 or min(len(weight), weight[0].numel()) < _SMALLEST:
                    continue
                state = self.state[weight]
                state.setdefault("step", torch.zeros(()))  # AdamW expects one when it loads a state
                momentum = state.setdefault("momentum", torch.zeros_like(weight)).lerp_(weight.grad, 1 - _MOMENTUM)
                direction = _orthogonalise(weight.grad.lerp(momentum, _MOMENTUM).flatten(1))
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(direction.view_as(weight), alpha=0.2 * group["lr"] * max(direction.shape) ** 0.5)
                weight.grad = None
        super().step()
        return loss


def _orthogonalise(matrix: Tensor) -> Tensor:
    if len(matrix) > matrix.shape[1]:
        return _orthogonalise(matrix.T).T.contiguous()
    a, b, c = _NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(4):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=b, alpha=c), matrix, beta=a)
    return matrix
