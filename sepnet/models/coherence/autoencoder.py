"""Nonlinear PCA of the C-matrices by an auto-encoder (Fig. 1B)."""

import torch
from torch import Tensor, nn

from sepnet.kernels.autoencoder import fit
from sepnet.kernels.coincidence import Coincidence
from sepnet.runtime.compiling import eager
from sepnet.runtime.precision import full_precision
from sepnet.validation.errors import require, require_count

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

    @full_precision
    @eager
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
        encoders = torch.linalg.solve_ex(decoders @ decoders.mT + ridge, decoders).result  # W = (V^T V)^-1 V^T
        bases = torch.stack([encoders, decoders], 2).expand(-1, frames, -1, -1, -1)
        state = start.new_zeros(batch, 2, *start.shape[2:]) if state is None else state
        sizes = len(bases), state.shape, coincidence.rows.shape[-1], coincidence.columns.shape
        require(
            sizes == (batch, (batch, 2, *start.shape[2:]), start.shape[-1], coincidence.rows.shape),
            f"start {tuple(start.shape)} and state {tuple(state.shape)} do not fit {tuple(coincidence.rows.shape)}",
        )
        # How far a unit of offset moves each weight.
        reaches = (bases[:, :, 1:] if self.relative else bases.new_ones(())).expand_as(bases)
        offsets = self._offsets(coincidence, bases, reaches, state) if self.iterations else state[:, None]
        return (bases[:, :, 1] + reaches[:, :, 1] * offsets[:, :, 1]) * size, offsets[:, -1]

    def _offsets(self, coincidence: Coincidence, bases: Tensor, reaches: Tensor, state: Tensor) -> Tensor:
        """After each frame: (batch, frame, encoder or decoder, stream, channel), as are `bases` and `reaches`."""
        energy = coincidence.energy()
        weights = 1 / (energy + _QUIET * energy.mean(1, keepdim=True) + 1e-20)
        # pull |x|^2 + inertia |x - before|^2 = stiffness |x - retention before|^2 + a constant
        stiffness = self.pull + self.inertia
        retention = self.inertia / stiffness if stiffness else 0.0
        first_steps = 0.5 / (reaches[:, :, 0].square().amax((2, 3)) + stiffness + 1e-6)
        return fit(coincidence, weights, bases, reaches, first_steps, state, stiffness, retention, self.iterations)
