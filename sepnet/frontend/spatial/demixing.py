"""One linear filter for each source and band, which cancels the other source.

Source k is y_k = w_k^H x, with a variance l_k in each cell. Its filter passes least where the source should be quiet:

    V_k = mean_t x x^H / l_k,    w_k = argmax_w (w^H (sum_j V_j) w) / (w^H V_k w).

This is the pairwise update of Ono, "Fast stereo independent vector analysis and its implementation on
mobile phone". The first variances come from the masks, so every band starts with the sources in the same order.
"""

import torch
from torch import Tensor

from sepnet.frontend.spatial.algebra import loaded, power, tied_across_bands, trace

_LEAK = 0.01  # of the other sources' power, which a mask is not trusted to have removed
_HOLD = 0.1  # the masks' lasting part in the variances; with none, notes drift apart, and with more, their errors stay
_MOST_ENERGY = 1.5  # of a band's sources over its mixture; with more they cancel, and so are not independent
_FLOOR = 1e-6  # of a variance, in a band of unit power
_LOADING = 1e-7
_SQUARINGS = 4  # the power method reaches the 16th power


def demix(mixture: Tensor, start: Tensor, is_active: Tensor, rounds: int, hold: float = _HOLD) -> Tensor:
    """The sources' images, (batch, band, source, channel, frame).

    Args:
        mixture: (batch, band, channel, frame), with unit power in each band.
        start: the masked sources, shaped as the result. A band that cannot be demixed keeps them.
        is_active: (batch, source); the others get nothing.
    """
    channels, active = mixture.shape[2], is_active[:, None, :, None]
    products = (mixture.unsqueeze(3) * mixture.unsqueeze(2).conj()).flatten(2, 3).mT  # x x^H in each frame
    products = torch.view_as_real(products.contiguous()).flatten(-2)

    def covariances(weights: Tensor) -> Tensor:
        means = (weights @ products).double() / weights.shape[-1]
        return torch.view_as_complex(means.unflatten(-1, (channels, channels, 2)))

    whole = covariances(torch.ones_like(mixture[:, :, :1].real))[:, :, 0]  # (batch, band, channel, channel)
    powers = power(start).mean(3)
    variances = first = powers + _LEAK * powers.sum(2, keepdim=True) + 10 * _FLOOR
    for _ in range(rounds):
        filters = _filters(covariances(active / variances)) * active  # W: (batch, band, source, channel)
        # The mixing matrix A brings A W x closest to x; with as many sources as channels, it is the inverse of W.
        passed = filters @ whole
        mixing = torch.linalg.solve_ex(loaded(passed @ filters.mH, _LOADING**2), passed).result.conj()  # A^T
        sources = filters.to(mixture.dtype) @ mixture
        powers = power(sources) * power(mixing).mean(-1, keepdim=True).to(powers)
        variances = tied_across_bands(powers, _FLOOR) ** (1 - hold) * first**hold
    images = mixing.to(mixture.dtype).unsqueeze(-1) * sources.unsqueeze(-2)
    is_sound = powers.sum(2).mean(-1) < _MOST_ENERGY
    return torch.where(is_sound[..., None, None, None], images, start)


def _filters(weighted: Tensor) -> Tensor:
    """Each w_k^H, of unit length, from the V_k: (..., source, channel, channel) -> (..., source, channel).

    By the power method, since an eigensolver reads from the device and has no gradient at equal eigenvalues.
    """
    total = weighted.sum(-3, keepdim=True)
    # One loading for all sources, or a direction from which nothing comes would seem to belong to one of them.
    loading = loaded(total, _LOADING) - total
    ratio = torch.linalg.solve_ex(weighted + loading, total - weighted + _LOADING * loading).result
    for _ in range(_SQUARINGS):
        ratio = ratio / trace(ratio)
        ratio = ratio @ ratio
    lengths = power(ratio).sum(-2, keepdim=True)  # every column now lies along w
    longest = lengths.argmax(-1, keepdim=True)
    return (ratio.take_along_dim(longest, -1) * lengths.take_along_dim(longest, -1).rsqrt())[..., 0].conj()
