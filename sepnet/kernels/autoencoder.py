"""The time loop of the nPCA auto-encoder: L-BFGS on each frame's coincidences, from the frame before."""

from collections.abc import Callable

import torch
from torch import Tensor

from sepnet.kernels import lbfgs
from sepnet.kernels.coincidence import Coincidence
from sepnet.kernels.dispatch import fused_form


def fit(
    coincidence: Coincidence,
    weights: Tensor,
    bases: Tensor,
    reaches: Tensor,
    first_steps: Tensor,
    state: Tensor,
    stiffness: float,
    retention: float,
    iterations: int,
) -> Tensor:
    """The offsets after each frame. The auto-encoder's weights are bases + reaches * offsets.

    Args:
        weights, first_steps: each frame's weight in the loss, and its guess of the inverse curvature, (batch, frame).
        bases, reaches: (batch, frame, encoder or decoder, stream, channel), as is the result.
        state: the offsets before the first frame.
        stiffness, retention: how hard the offsets are drawn, and to what share of those of the frame before.
    """
    if fused := fused_form("autoencoder", bases, state, *coincidence):
        constants = stiffness, retention, lbfgs.ARMIJO, lbfgs.BACKTRACK
        result = fused.fit(
            coincidence, weights, bases, reaches, first_steps, state, constants, iterations, lbfgs.HISTORY
        )
        if result is not None:
            return result

    offsets = [state.flatten(1)]
    for frame, (weight, base, reach) in enumerate(zip(weights.T, bases.unbind(1), reaches.unbind(1), strict=True)):
        objective = _objective(coincidence.at(frame), weight, base, reach, retention * offsets[-1], stiffness)
        offsets.append(lbfgs.minimise(objective, offsets[-1], first_steps[:, frame, None], iterations))
    return torch.stack(offsets[1:], 1).view_as(bases)


def _objective(
    coincidence: Coincidence, weight: Tensor, base: Tensor, reach: Tensor, resting: Tensor, stiffness: float
) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """One frame's loss and gradient, as a function of the offsets."""
    slope = (weight[:, None, None, None] * reach).flatten(1)  # d(weights)/d(offsets), times the frame's weight

    def objective(offsets: Tensor) -> tuple[Tensor, Tensor]:
        # loss = weight |C - V relu(W C)|^2 + stiffness |offsets - resting|^2
        encoder, decoder = base.addcmul(reach, offsets.view_as(base)).unbind(1)
        error, by_encoder, by_decoder = coincidence.error_and_gradient(encoder, decoder)
        strain = offsets - resting
        by_weights = torch.stack([by_encoder, by_decoder], 1).flatten(1)
        gradient = (slope * by_weights).add(strain, alpha=2 * stiffness)
        return weight * error + stiffness * strain.square().sum(1), gradient

    return objective
