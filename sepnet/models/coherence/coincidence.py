"""The C-matrices (Fig. 1B), held as their factors."""

from typing import NamedTuple

import torch
from torch import Tensor


class Coincidence(NamedTuple):
    """C_r = Re(x_r x_r^H) = rows_r^T columns_r for each rate r. Nothing here costs channels^2 but `dense`.

    Attributes:
        rows: the real and imaginary parts of x, (..., rate, 2, channel).
        columns: the same for the columns in use, each times its weight, (..., rate, 2, column).
    """

    rows: Tensor
    columns: Tensor

    @classmethod
    def of(cls, responses: Tensor, weights: Tensor | None = None) -> "Coincidence":
        """From complex (batch, rate, channel, frame), with leading axes (batch, frame).

        `weights`, (batch, channel), chooses the anchor columns.
        """
        rows = torch.view_as_real(responses).permute(0, 3, 1, 4, 2).contiguous()
        return cls(rows, rows if weights is None else rows * weights[:, None, None, None])

    def at(self, frame: int) -> "Coincidence":
        return Coincidence(self.rows[:, frame], self.columns[:, frame])

    def dense(self) -> Tensor:
        """The matrices themselves: (..., rate, channel, column)."""
        return self.rows.mT @ self.columns

    def mean(self) -> Tensor:
        """The matrix averaged over frames and rates: (batch, channel, column)."""
        return self.rows.flatten(1, 3).mT @ self.columns.flatten(1, 3) / (self.rows.shape[1] * self.rows.shape[2])

    def energy(self) -> Tensor:
        """The sum of all squared entries: (...)."""
        return ((self.rows @ self.rows.mT) * (self.columns @ self.columns.mT)).sum((-3, -2, -1))

    def error_and_gradient(self, encoder: Tensor, decoder: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """|C - V relu(W C)|^2 - |C|^2 over the stacked matrices, and its gradients by W and by V.

        `encoder` is W and `decoder` is V transposed; both are (batch, stream, channel).
        """
        (batch, rates, _, _), streams = self.rows.shape, encoder.shape[1]
        rows = self.rows.flatten(1, 2)
        projected = (rows @ torch.cat([encoder, decoder], 1).mT).unflatten(1, (rates, 2))
        drive, echo = (projected.mT @ self.columns).split(streams, dim=2)
        hidden = drive.relu()
        residual = (decoder @ decoder.mT)[:, None] @ hidden - echo  # V^T (V h - C)
        error = (hidden * (residual - echo)).sum((1, 2, 3))

        back = torch.cat([residual * (drive > 0), -hidden], 2) @ self.columns.mT
        by_encoder, by_decoder = (back.transpose(1, 2).reshape(batch, 2 * streams, -1) @ rows).split(streams, 1)
        return error, 2 * by_encoder, 2 * (by_decoder + (hidden @ hidden.mT).sum(1) @ decoder)
