"""Small Hermitian matrices, one for each band or cell."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

_NEIGHBOURS = 21  # bands over which a source's power is averaged


def power(spectrum: Tensor) -> Tensor:
    """|z|^2, several times as fast as abs() and with a gradient at zero."""
    return spectrum.real.square() + spectrum.imag.square()


def trace(matrices: Tensor) -> Tensor:
    """(..., n, n) -> real (..., 1, 1)."""
    return matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]


def loaded(matrices: Tensor, share: float) -> Tensor:
    """With that share of the trace added to the diagonal, so that they can be inverted."""
    return matrices + (share * trace(matrices) + 1e-12) * torch.eye(matrices.shape[-1], device=matrices.device)


def packed(matrices: Tensor) -> Tensor:
    """Hermitian (..., n, n) -> real (..., n * n). Sums keep their meaning, and tr(A B) becomes a dot product."""
    return (matrices.real + matrices.imag).flatten(-2)


def unpacked(values: Tensor) -> Tensor:
    """The inverse of `packed`: the real part is the symmetric one."""
    size = math.isqrt(values.shape[-1])
    square = values.unflatten(-1, (size, size))
    return torch.complex(square + square.mT, square - square.mT) / 2


def whiten(matrices: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """In each cell, z = M^-1 x and the packed z z^H - M^-1, which is the slope of x's log likelihood in M.

    Args:
        matrices: the positive definite M, packed as (..., n * n, frame).
        vectors: x, (..., n, frame).
    """
    if vectors.shape[-2] == 2:
        return _whiten_pair(matrices, vectors), likelihood_slopes(vectors)(matrices)
    inverses = torch.linalg.inv_ex(unpacked(matrices.mT)).inverse  # (..., frame, n, n)
    whitened = (inverses * vectors.mT.unsqueeze(-2)).sum(-1, keepdim=True)
    return whitened[..., 0].mT, packed(whitened * whitened.mH - inverses).mT


def likelihood_slopes(vectors: Tensor) -> Callable[[Tensor], Tensor]:
    """The slopes of `whiten` as a function of M, for a fit that asks for them again and again at the same x.

    Two channels need neither z nor complex numbers. With X = x x^H, and adj for the adjugate,

        M^-1 X M^-1 - M^-1 = ((x^H M^-1 x - 1) adj M - adj X) / det M,    x^H M^-1 x = tr(M adj X) / det M.
    """
    if vectors.shape[-2] != 2:
        return lambda matrices: whiten(matrices, vectors)[1]
    left, right = vectors.unbind(-2)
    cross = left * right.conj()
    heard = _adjugate(torch.stack([power(left), cross.real + cross.imag, cross.real - cross.imag, power(right)], -2))

    def slopes(matrices: Tensor) -> Tensor:
        scale = _determinant(matrices).reciprocal()
        distance = (matrices * heard).sum(-2, keepdim=True) * scale
        return torch.addcmul(heard, 1 - distance, _adjugate(matrices)) * -scale

    return slopes


def _whiten_pair(matrices: Tensor, vectors: Tensor) -> Tensor:
    """The closed form for two channels, which spares a call to LAPACK for each cell."""
    first, upper, lower, second = (matrices / _determinant(matrices)).unbind(-2)
    cross = torch.complex((upper + lower) / 2, (upper - lower) / 2)
    left, right = vectors.unbind(-2)
    return torch.stack([second * left - cross * right, first * right - cross.conj() * left], -2)


def _adjugate(pairs: Tensor) -> Tensor:
    """Of 2 x 2 matrices, packed as (..., 4, frame)."""
    first, upper, lower, second = pairs.unbind(-2)
    return torch.stack([second, -upper, -lower, first], -2)


def _determinant(pairs: Tensor) -> Tensor:
    """(..., 4, frame) -> (..., 1, frame)."""
    first, upper, lower, second = pairs.split(1, -2)
    return (first * second - (upper.square() + lower.square()) / 2).clamp(min=1e-16)


def tied_across_bands(powers: Tensor, floor: float) -> Tensor:
    """The geometric mean of a source's power nearby and in the whole frame: (batch, band, source, frame) -> the same.

    A source is loud in many bands at once, so this keeps the bands from taking the sources in different orders.
    """
    counts = _nearby_sums(torch.ones_like(powers[:1, :, :1, :1]))
    return (
        torch.addcdiv(powers.new_full((), floor), _nearby_sums(powers), counts) * (powers.mean(1, True) + floor)
    ).sqrt()


def _nearby_sums(values: Tensor) -> Tensor:
    """Over `_NEIGHBOURS` along the second axis. A running sum would lose the faint bands beside the loud."""
    padded = nn.functional.pad(values, (0, 0, 0, 0, _NEIGHBOURS // 2, _NEIGHBOURS // 2))
    threes = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
    return threes.unfold(1, _NEIGHBOURS - 2, 1)[..., ::3].sum(-1)
