"""Nonlinear PCA of the C-matrices by an auto-encoder (Fig. 1B)."""

import torch
from torch import Tensor, nn

from sepnet.errors import require, require_count
from sepnet.models.coherence.coincidence import Coincidence
from sepnet.models.coherence.lbfgs import minimise

_RIDGE = 0.05  # keeps the starting encoder finite where two streams start alike
_QUIET = 0.1  # frames under this share of the mean energy teach less


class NonlinearPCA(nn.Module):
    """Fits C = V relu(W C), one hidden unit a stream, by L-BFGS at each frame from the frame before.

    The weights are starting weights, which may move from frame to frame, plus learned offsets. The
    offsets are the state.

    Args:
        iterations: of L-BFGS at each frame; 0 leaves the starting weights.
        pull: penalty on the offsets, which keeps a unit alive while its stream pauses.
        inertia: penalty on their change from one frame to the next.
        relative: the decoder's offsets scale its starting weights, so that they keep their fine structure.
    """

    def __init__(self, iterations: int = 3, pull: float = 0.0, inertia: float = 0.0, relative: bool = False) -> None:
        super().__init__()
        require_count(0, iterations=iterations)
        require(min(pull, inertia) >= 0, f"pull and inertia must not be negative: {pull}, {inertia}")
        self.iterations, self.pull, self.inertia, self.relative = iterations, pull, inertia, relative

    def forward(self, coincidence: Coincidence, start: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The output weights, (batch, frame, stream, channel), in the units of `start`, and the state.

        Args:
            coincidence: with leading axes (batch, frame).
            start: (batch, frame or 1, stream, channel).
        """
        batch, frames = coincidence.rows.shape[:2]
        size = (start.square().sum(-1, keepdim=True) + 1e-20).sqrt()
        decoders = start / size
        ridge = _RIDGE * torch.eye(start.shape[2], device=start.device)
        encoders = torch.linalg.solve_ex(decoders @ decoders.mT + ridge, decoders).result
        encoders, decoders = (weights.expand(-1, frames, -1, -1) for weights in (encoders, decoders))
        energy = coincidence.energy()
        weights = 1 / (energy + _QUIET * energy.mean(1, keepdim=True) + 1e-20)

        state = start.new_zeros(batch, 2, *start.shape[2:]) if state is None else state
        outputs = []
        for frame in range(frames):
            base = torch.stack([encoders[:, frame], decoders[:, frame]], 1)
            reach = self._reach(base)
            if self.iterations:
                state = self._fit(coincidence.at(frame), weights[:, frame], base, reach, state)
            outputs.append(base[:, 1] + reach[:, 1] * state[:, 1])
        return torch.stack(outputs, 1) * size, state

    def _reach(self, base: Tensor) -> Tensor:
        """How far a unit of offset moves each weight."""
        return base[:, 1:].expand_as(base) if self.relative else torch.ones_like(base)

    def _fit(self, coincidence: Coincidence, weight: Tensor, base: Tensor, reach: Tensor, state: Tensor) -> Tensor:
        previous = state.flatten(1)
        stiffness = self.pull + self.inertia
        resting = previous * (self.inertia / stiffness if stiffness else 0.0)
        slope = (weight[:, None, None, None] * reach).flatten(1)

        def objective(offsets: Tensor) -> tuple[Tensor, Tensor]:
            error, *gradients = coincidence.error_and_gradient(*base.addcmul(reach, offsets.view_as(base)).unbind(1))
            strain = offsets - resting
            gradient = (slope * torch.stack(gradients, 1).flatten(1)).add(strain, alpha=2 * stiffness)
            return weight * error + stiffness * strain.square().sum(1), gradient

        first_step = 0.5 / (reach.square().amax((1, 2, 3))[:, None] + stiffness + 1e-6)
        return minimise(objective, previous, first_step, self.iterations).view_as(state)
