"""Muon (Jordan et al.) for the weight matrices, and AdamW for the rest.

`torch.optim.Muon` takes only matrices and iterates in bfloat16, which many CPUs emulate slowly.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributed

_MOMENTUM = 0.9
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
_SMALLEST = 16  # rows or columns; thinner weights are left to AdamW


class Muon(torch.optim.AdamW):
    """Steps along the orthogonalised momentum, scaled so that AdamW's learning rates suit it."""

    iterates_in = torch.float32

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        matrices = [(weight, group) for group in self.param_groups for weight in group["params"] if _suits(weight)]
        updates = []
        for weight, _ in matrices:
            state = self.state[weight]
            state.setdefault("step", torch.zeros(()))  # AdamW expects one when it loads a state
            if "momentum" not in state:
                state["momentum"] = torch.zeros_like(weight)
            momentum = state["momentum"].lerp_(weight.grad, 1 - _MOMENTUM)
            updates.append(weight.grad.lerp_(momentum, _MOMENTUM).flatten(1))  # Nesterov's
        for (weight, group), direction in zip(matrices, self._directions(updates), strict=True):
            weight.mul_(1 - group["lr"] * group["weight_decay"])
            weight.sub_(direction.view_as(weight), alpha=0.2 * group["lr"] * max(direction.shape) ** 0.5)
            weight.grad = None
        super().step()
        return loss

    def _directions(self, updates: list[Tensor]) -> list[Tensor]:
        """Under DDP every rank has the same updates, so each works out a share and sends it to the others."""
        if not distributed.is_available() or not distributed.is_initialized():
            return [_orthogonalise(update, self.iterates_in) for update in updates]
        loads, owners = [0] * distributed.get_world_size(), []
        for update in updates:
            owners.append(loads.index(min(loads)))
            loads[owners[-1]] += update.numel()
        directions = [
            _orthogonalise(update, self.iterates_in)
            if owner == distributed.get_rank()
            else torch.empty_like(update, dtype=self.iterates_in)
            for update, owner in zip(updates, owners, strict=True)
        ]
        for direction, owner in zip(directions, owners, strict=True):
            distributed.broadcast(direction, owner)
        return directions


def _suits(weight: Tensor) -> bool:
    return weight.grad is not None and weight.ndim > 1 and min(len(weight), weight[0].numel()) >= _SMALLEST


def _orthogonalise(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    if len(matrix) > matrix.shape[1]:
        return _orthogonalise(matrix.T, dtype).T.contiguous()
    a, b, c = _NEWTON_SCHULZ
    matrix = (matrix / (matrix.norm() + 1e-12)).to(dtype)
    for _ in range(4):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=b, alpha=c), matrix, beta=a)
    return matrix
