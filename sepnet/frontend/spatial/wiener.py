"""The multichannel Wiener filter, for any number of sources.

Each has a variance v_k in each cell, and in each band a covariance R_k between the channels, which stands for its place
and its echoes. The mixture x then has the covariance M = sum_k v_k R_k, and the image of source k is

    s_k = v_k R_k M^-1 x,

so the images add up to x. Both v and R are fitted by expectation maximisation, as in Duong, Vincent and Gribonval,
"Under-determined reverberant audio source separation using a full-rank spatial covariance model". With
G = M^-1 x x^H M^-1 - M^-1 and n channels, a round is

    v_k <- v_k + v_k^2 tr(R_k G) / n,    R_k <- R_k + R_k mean_t(v_k G) R_k.
"""

from torch import Tensor

from sepnet.frontend.spatial.algebra import (
    likelihood_slopes,
    loaded,
    packed,
    power,
    tied_across_bands,
    trace,
    unpacked,
    whiten,
)

_FIRST_LOADING, _LOADING = 2e-2, 1e-4  # the masks make a source seem drier than it is
_LEAK = 0.02  # of the other sources' power, which a mask is not trusted to have removed
_FLOOR = 1e-7  # of a variance, in a band of unit power
_STEEPEST = 0.05  # the share to which a variance can fall in a round
_TIE = 0.3  # the part that the other bands have in how a cell is shared


def wiener(mixture: Tensor, images: Tensor, is_active: Tensor, rounds: int, tie: float = _TIE) -> Tensor:
    """Better `images`, (batch, band, source, channel, frame). The other arguments are as for `demix`."""
    (channels, frames), active = mixture.shape[2:], is_active[:, None, :, None]
    evenness = (power(mixture).mean(2) + 10 * _FLOOR).rsqrt()[:, :, None, None]  # or a few loud frames would decide R
    covariances = loaded((images * evenness) @ images.mH, _FIRST_LOADING)
    covariances = channels * covariances / trace(covariances)  # R: (batch, band, source, channel, channel)
    powers = power(images).mean(3)
    variances = powers + _LEAK * powers.sum(2, keepdim=True) + 10 * _FLOOR  # v: (batch, band, source, frame)

    slopes_at = likelihood_slopes(mixture)
    for _ in range(rounds):
        places, heard = packed(covariances), variances * active
        slopes = slopes_at(places.mT @ heard)  # G: (batch, band, channel * channel, frame)
        covariances = covariances + covariances @ unpacked(heard @ slopes.mT / frames) @ covariances
        covariances = loaded(unpacked(packed(covariances)), _LOADING)  # rounding must not leave it lopsided
        growth = (1 + heard * (places / channels @ slopes)).clamp(min=_STEEPEST)
        sizes = trace(covariances) / channels
        covariances = covariances / sizes
        variances = _shared_alike(heard * growth * sizes[..., 0] + _FLOOR, tie)

    variances = variances * active
    whitened, _ = whiten(packed(covariances).mT @ variances, mixture)
    return variances.unsqueeze(3) * (covariances.flatten(2, 3) @ whitened).unflatten(2, (-1, channels))


def _shared_alike(variances: Tensor, tie: float) -> Tensor:
    """Each cell keeps its total, but shares it more as the other bands do."""
    shares = variances * (tie * (tied_across_bands(variances, _FLOOR) / variances).log()).exp()
    return shares * (variances.sum(2, keepdim=True) / shares.sum(2, keepdim=True))
