"""Where the auto-encoder's weights begin, which the paper leaves open."""

import torch
from torch import Tensor

_UNVOICED = 0.03  # a voice's spectrum when it has no pitch, relative to its first harmonic
_BACKGROUND_QUANTILE = 0.3
_SALIENCE_PASSES = 6
_SETTLING = 3  # frames for which a sound must last, since the click of its onset is in every channel
_AUDIBLE, _UNEXPLAINED = 0.1, 0.25  # shares of the greatest energy so far, and of the frame's own
_EXPLAINS = 1.5  # times its projection, so that a pattern explains its own ripples too
_WAITING = 1e-6  # the weights of a unit that has not started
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


def as_they_come(channels: Tensor, streams: int) -> Tensor:
    """Starting weights that depend on the past alone: (batch, channel, frame) -> (batch, frame, stream, channel).

    Each unit waits until a sound has lasted of which the earlier units leave enough unexplained, and takes that rest.
    """
    recent = torch.nn.functional.pad(channels, (_SETTLING - 1, 0)).unfold(-1, _SETTLING, 1)
    rest, heard = recent.amin(-1).mT, recent.amax(-1).mT  # what has lasted, and all: (batch, frame, channel)
    energy = heard.square().sum(-1)
    is_audible = energy > _AUDIBLE * energy.cummax(1).values
    starts = []
    for _ in range(streams):
        is_new = is_audible & (rest.square().sum(-1) > _UNEXPLAINED * energy)
        pattern = torch.nn.functional.normalize(rest.take_along_dim(is_new.int().argmax(1)[:, None, None], 1), dim=-1)
        start = pattern * (is_new.cumsum(1) > 0)[..., None]
        starts.append(start + _WAITING)
        rest = (rest - _EXPLAINS * (rest * start).sum(-1, keepdim=True) * start).relu()
    return torch.stack(starts, 2)


def registers(salience: Tensor, streams: int, first: Tensor | None = None) -> Tensor:
    """Ranges of pitch with equal salience: (batch, pitch, frame) -> (batch, stream, pitch).

    `first`, (batch, pitch), fixes the first stream's range.
    """
    if first is not None:
        rest = 1 - first[:, None]
        return torch.cat([first[:, None], rest * registers(salience * rest.mT, streams - 1)], 1)
    total = salience.sum(-1) + 1e-20
    position = (total.cumsum(1) - total / 2) / total.sum(1, keepdim=True)
    return torch.nn.functional.one_hot((position * streams).long().clamp(max=streams - 1), streams).mT.to(salience)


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
    """Put first the voice that moves most with the anchor, (batch, frame), and move the levels towards it."""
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
