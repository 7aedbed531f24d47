"""Small Hermitian matrices, one for each band or cell."""

import torch
from torch import Tensor


def power(spectrum: Tensor) -> Tensor:
    """|z|^2, several times as fast as abs() and with a gradient at zero."""
    return spectrum.real.square() + spectrum.imag.square()


def trace(matrices: Tensor) -> Tensor:
    """(..., n, n) -> real (..., 1, 1)."""
    return matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]


def loaded(matrices: Tensor, share: float) -> Tensor:
    """With that share of the trace added to the diagonal, so that they can be inverted."""
    return matrices + (share * trace(matrices) + 1e-12) * torch.eye(matrices.shape[-1], device=matrices.device)


def solve_in_each_cell(matrices: Tensor, vectors: Tensor) -> Tensor:
    """M^-1 x for positive definite M: (band, n, n, frame) and (band, n, frame), after any leading axes.

    It is Gaussian elimination over all cells at once, where LAPACK would be called for each.
    """
    pivot, row, column = matrices[..., 0, :1, :].real, matrices[..., 0, 1:, :], matrices[..., 1:, 0, :]
    first = vectors[..., :1, :]
    if vectors.shape[-2] == 1:
        return first * pivot.reciprocal()
    factors = column * pivot.reciprocal()
    remaining = matrices[..., 1:, 1:, :] - factors.unsqueeze(-2) * row.unsqueeze(-3)
    rest = solve_in_each_cell(remaining, vectors[..., 1:, :] - factors * first)
    return torch.cat([(first - (row * rest).sum(-2, keepdim=True)) * pivot.reciprocal(), rest], -2)
