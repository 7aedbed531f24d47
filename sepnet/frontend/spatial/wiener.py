"""The multichannel Wiener filter, for any number of sources.

Each has a variance v_k in each cell and a full-rank covariance R_k in each band, as in Duong, Vincent and Gribonval,
"Under-determined reverberant audio source separation using a full-rank spatial covariance model". Its image is

    s_k = v_k R_k (sum_j v_j R_j)^-1 x,

so the images add up to the mixture x. Both v and R are measured on the last images.
"""

from torch import Tensor

from sepnet.frontend.spatial.algebra import loaded, power, solve_in_each_cell, trace

_LOADING = 5e-4
_FLOOR = 1e-7  # of a variance, in a band of unit power
_SOFTNESS = 0.85  # a power of v under one keeps the rounds from hardening into a binary mask


def wiener(mixture: Tensor, images: Tensor, is_active: Tensor, rounds: int) -> Tensor:
    """Better `images`, (batch, band, source, channel, frame). The other arguments are as for `demix`."""
    channels, active = mixture.shape[2], is_active[:, None, :, None]
    evenness = (power(mixture).mean(2) + 10 * _FLOOR).rsqrt()[:, :, None, None]  # or a few loud frames would decide R
    for _ in range(rounds):
        covariances = loaded((images * evenness) @ images.mH, _LOADING)
        covariances = covariances / trace(covariances)  # R: (batch, band, source, channel, channel)
        variances = (power(images).mean(3) + _FLOOR) ** _SOFTNESS * active  # v: (batch, band, source, frame)
        total = (covariances.flatten(3).mT @ variances.to(mixture.dtype)).unflatten(2, (channels, channels))
        whitened = solve_in_each_cell(total, mixture)
        images = variances.unsqueeze(3) * (covariances.flatten(2, 3) @ whitened).unflatten(2, (-1, channels))
    return images
