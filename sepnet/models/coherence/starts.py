"""Where the auto-encoder's weights begin, which the paper leaves open."""

import torch
from torch import Tensor

_UNVOICED = 0.03  # a voice's spectrum when it has no pitch, relative to its first harmonic
_BACKGROUND_QUANTILE = 0.3
_SALIENCE_PASSES = 6
_ANCHOR_TRUST = 0.6  # 1 would set each level by the anchor alone


def from_columns(mean: Tensor, streams: int, seeds: Tensor | None = None) -> Tensor:
    """Columns of the recording's mean coincidence, (batch, channel, channel) -> (batch, stream, channel).

    `seeds`, (batch, seed, channel), weigh the columns of the first streams. Each further stream takes the
    strongest column that is left once the earlier ones are explained, so coherent channels never part.
    """
    remaining, starts = mean.relu(), []
    for stream in range(streams):
        if seeds is not None and stream < seeds.shape[1]:
            seed, source = seeds[:, stream, :, None], mean.relu()
        else:
            strongest = remaining.diagonal(0, 1, 2).argmax(1)
            seed, source = (torch.nn.functional.one_hot(strongest, mean.shape[1]).to(mean)[..., None], remaining)
        column = source @ seed
        column = column * ((seed * column).sum(1, keepdim=True) + 1e-20).rsqrt()
        starts.append(column[..., 0])
        remaining = (remaining - column * column.mT).relu()
    return torch.stack(starts, 1)


def registers(salience: Tensor, streams: int, first: Tensor | None = None) -> Tensor:
    """Ranges of pitch with equal salience: (batch, pitch, frame) -> (batch, stream, pitch).

    `first`, (batch, pitch), fixes the first stream's range.
    """
    if first is not None:
        rest = 1 - first[:, None]
        return torch.cat([first[:, None], rest * registers(salience * rest.mT, streams - 1)], 1)
    total = salience.sum(-1) + 1e-20
    place = (total.cumsum(1) - total / 2) / total.sum(1, keepdim=True)
    return torch.nn.functional.one_hot((place * streams).long().clamp(max=streams - 1), streams).mT.to(salience)


def from_voices(magnitude: Tensor, envelope: Tensor, combs: Tensor, voices: Tensor) -> Tensor:
    """Each voice's harmonics under the mixture's envelope: (batch, voice, band, frame).

    The steady background goes to the voice that accounts for less of what rises above it.

    Args:
        magnitude, envelope: the spectrogram and its smoothed form, (batch, band, frame).
        combs: (pitch, band).
        voices: probabilities, (batch, voice, pitch, frame).
    """
    rank = max(1, round(_BACKGROUND_QUANTILE * magnitude.shape[-1]))
    background = magnitude.kthvalue(rank, keepdim=True).values[:, None]
    harmonics, heard = combs.T @ voices, magnitude[:, None]
    claims = (harmonics * (heard - background).relu().square()).sum((2, 3), keepdim=True)
    spectra = (harmonics + _UNVOICED) * envelope[:, None] + 1e-12
    for _ in range(_SALIENCE_PASSES):  # multiplicative updates of one level a voice and frame
        excess = heard / (spectra.sum(1, keepdim=True) + background)
        spectra = spectra * (spectra * excess).sum(2, keepdim=True) / spectra.sum(2, keepdim=True) + 1e-12
    return spectra + background * torch.zeros_like(claims).scatter(1, claims.argmin(1, keepdim=True), 1.0)


def follow_anchor(spectra: Tensor, voices: Tensor, anchor: Tensor, reorder: bool) -> tuple[Tensor, Tensor]:
    """Put first the voice that moves most with the anchor, (batch, frame), and bend the levels towards it."""
    if reorder:
        levels = spectra.norm(dim=2)
        agreement = torch.cosine_similarity(levels - levels.mean(-1, True), anchor[:, None], dim=-1)
        order = agreement.argsort(dim=1, descending=True, stable=True)[..., None, None]
        spectra, voices = spectra.take_along_dim(order, 1), voices.take_along_dim(order, 1)
    # The anchor's units are unknown: where it is largest beside the mixture, the source is taken to be alone.
    loudness = spectra.sum(1).norm(dim=1)
    share = anchor / (loudness + 0.05 * loudness.mean(1, keepdim=True) + 1e-12)
    share = (share / (share.quantile(0.9, dim=1, keepdim=True) + 1e-12)).clamp(0.02, 0.97)
    others = (1 - share.square()).sqrt()[:, None].expand(-1, spectra.shape[1] - 1, -1)
    wanted = torch.cat([share[:, None], others], 1) * loudness[:, None]
    return spectra * ((wanted + 1e-12) / (spectra.norm(dim=2) + 1e-12))[:, :, None] ** _ANCHOR_TRUST, voices
