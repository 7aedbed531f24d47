"""Whether masked sources come from different places, and stay there. A filter needs both."""

from typing import NamedTuple

import torch
from torch import Tensor

from sepnet.frontend.spatial.algebra import power, trace


class Places(NamedTuple):
    """Distances between spatial covariances, from 0 for the same to 1; each is (batch,).

    Attributes:
        nearest, farthest: of all pairs of sources; 0 for the second where there is no pair.
        drift: the most by which a source differs between the two halves of the clip.
    """

    nearest: Tensor
    farthest: Tensor
    drift: Tensor


@torch.no_grad()
def places(images: Tensor, is_active: Tensor) -> Places:
    """From the sources' spectra, (batch, band, source, channel, frame), and which of them count, (batch, source)."""
    early, late = (half @ half.mH for half in images.chunk(2, -1))  # (batch, band, source, channel, channel)
    whole = early + late
    gaps = _distance(whole.unsqueeze(2), whole.unsqueeze(3))  # (batch, source, source)
    is_pair = (is_active[:, None] & is_active[:, :, None]).triu(1)
    return Places(
        nearest=gaps.where(is_pair, 1).amin((1, 2)),
        farthest=gaps.where(is_pair, 0).amax((1, 2)),
        drift=_distance(early, late).where(is_active, 0).amax(1),
    )


def _distance(first: Tensor, second: Tensor) -> Tensor:
    """One less the cosine of two covariances, averaged over the bands in which both have sound."""
    sizes = trace(first), trace(second)
    first, second = first / (sizes[0] + 1e-20), second / (sizes[1] + 1e-20)
    norms = (power(first).sum((-2, -1)) * power(second).sum((-2, -1)) + 1e-20).sqrt()
    cosines = (first * second.conj()).real.sum((-2, -1)) / norms
    weights = (sizes[0] ** 0.25 * sizes[1] ** 0.25)[..., 0, 0]
    return ((1 - cosines) * weights).sum(1) / (weights.sum(1) + 1e-20)
