"""Whether masked sources come from different places, and stay there. A filter needs both."""

from typing import NamedTuple

import torch
from torch import Tensor

from sepnet.frontend.spatial.algebra import power, trace

_PARTS = 12  # of the clip


class Places(NamedTuple):
    """Distances between spatial covariances, from 0 for the same to 1; each is (batch,).

    Attributes:
        farthest: of all pairs of sources; 0 where there is no pair.
        drift: the most by which a source differs between the two halves of the clip, less what it does by chance.
    """

    farthest: Tensor
    drift: Tensor


@torch.no_grad()
def places(images: Tensor, is_active: Tensor) -> Places:
    """From the sources' spectra, (batch, band, source, channel, frame), and which of them count, (batch, source)."""
    parts = torch.stack([part @ part.mH for part in images.tensor_split(_PARTS, -1)])  # each ends in (channel, channel)
    early, late = (half.sum(0) for half in parts.chunk(2))
    whole = early + late
    by_chance = _distance(parts[::2].sum(0), parts[1::2].sum(0))  # echoes make any two halves differ
    gaps = _distance(whole.unsqueeze(2), whole.unsqueeze(3))  # (batch, source, source)
    is_pair = (is_active[:, None] & is_active[:, :, None]).triu(1)
    return Places(
        farthest=gaps.where(is_pair, 0).amax((1, 2)),
        drift=(_distance(early, late) - by_chance).where(is_active, 0).amax(1),
    )


def _distance(first: Tensor, second: Tensor) -> Tensor:
    """One less the cosine of two covariances, averaged over the bands in which both have sound."""
    sizes = trace(first), trace(second)
    first, second = first / (sizes[0] + 1e-20), second / (sizes[1] + 1e-20)
    norms = (power(first).sum((-2, -1)) * power(second).sum((-2, -1)) + 1e-20).sqrt()
    cosines = (first * second.conj()).real.sum((-2, -1)) / norms
    weights = (sizes[0] ** 0.25 * sizes[1] ** 0.25)[..., 0, 0]
    return ((1 - cosines) * weights).sum(1) / (weights.sum(1) + 1e-20)
