"""L-BFGS on a batch of independent problems.

`torch.optim.LBFGS` solves one problem and reads scalars back at every step. This one runs a fixed number of
evaluations, decides with `torch.where`, and can be differentiated through.
"""

from collections.abc import Callable

import torch
from torch import Tensor

ARMIJO = 1e-4
BACKTRACK = 0.25
HISTORY = 4


def minimise(
    objective: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    first_step: Tensor,
    iterations: int,
    history: int = HISTORY,
) -> Tensor:
    """The point reached from `start`, (batch, parameter); it is never worse than the start.

    Args:
        objective: gives the loss, (batch,), and its gradient.
        first_step: a guess of the inverse curvature, (batch, 1).
    """
    point, scale = start, first_step
    loss, gradient = objective(point)
    length = torch.ones_like(first_step)
    pairs: list[tuple[Tensor, Tensor, Tensor]] = []
    for _ in range(iterations):
        step = -length * _inverse_hessian_times(gradient, pairs, scale)
        new_loss, new_gradient = objective(point + step)
        change = new_gradient - gradient
        curvature = _dot(step, change)
        convex = curvature > 1e-12
        pairs = [*pairs[1 - history :], (step, change, convex / curvature.clamp(min=1e-12))]
        scale = torch.where(convex, curvature / _dot(change, change).clamp(min=1e-18), scale)

        # A refused step still teaches the curvature; the next one is shorter.
        better = (new_loss - loss)[:, None] <= ARMIJO * _dot(gradient, step)
        point, gradient = (torch.where(better, point + step, point), torch.where(better, new_gradient, gradient))
        loss, length = (torch.where(better[:, 0], new_loss, loss), torch.where(better, 1.0, BACKTRACK * length))
    return point


def _inverse_hessian_times(gradient: Tensor, pairs: list[tuple[Tensor, Tensor, Tensor]], scale: Tensor) -> Tensor:
    """Nocedal's two loops."""
    direction, shares = gradient, []
    for step, change, weight in reversed(pairs):
        shares.append(weight * _dot(step, direction))
        direction = torch.addcmul(direction, shares[-1], change, value=-1)
    direction = scale * direction
    for (step, change, weight), share in zip(pairs, reversed(shares), strict=True):
        direction = torch.addcmul(direction, share - weight * _dot(change, direction), step)
    return direction


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)
