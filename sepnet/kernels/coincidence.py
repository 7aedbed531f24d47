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

        For one rate, let H = relu(W C), and R = V^T (V H - C) be the residual as the hidden units see it. Then

            error     = |V H|^2 - 2 <V H, C> = <H, R - V^T C>
            d/dW      = 2 (R * [W C > 0]) C^T
            d/d(V^T)  = 2 H (V H - C)^T = 2 (H H^T V^T - H C^T).

        C appears only in products A C = (A rows^T) columns and B C^T = (B columns^T) rows, which pass through
        rank 2. Autograd would find the same, but L-BFGS is itself differentiated, and the CPU kernel has no autograd.
        """

        def times_c(left: Tensor) -> Tensor:
            """(batch, stream, channel) -> (batch, rate, stream, column)."""
            return (left[:, None] @ self.rows.mT) @ self.columns

        def times_c_transposed(left: Tensor) -> Tensor:
            """(batch, rate, stream, column) -> (batch, stream, channel), summed over the rates."""
            return (left @ self.columns.mT).transpose(1, 2).flatten(2) @ self.rows.flatten(1, 2)

        # Encoder and decoder share each product, which halves the number of calls.
        drive, echo = times_c(torch.cat([encoder, decoder], 1)).chunk(2, dim=2)  # W C and V^T C
        hidden = drive.relu()  # H
        residual = (decoder @ decoder.mT)[:, None] @ hidden - echo  # R
        error = (hidden * (residual - echo)).sum((1, 2, 3))

        by_encoder, hidden_times_c = times_c_transposed(torch.cat([residual * (drive > 0), hidden], 2)).chunk(2, dim=1)
        by_decoder = (hidden @ hidden.mT).sum(1) @ decoder - hidden_times_c
        return error, 2 * by_encoder, 2 * by_decoder
