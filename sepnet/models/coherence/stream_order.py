"""Which stream comes first: the attended one, then speech from the lowest voice up, then other sound, then silence."""

from typing import NamedTuple

import torch
from torch import Tensor

from sepnet.frontend.pitch import sharpened
from sepnet.models.coherence.attention import Focus
from sepnet.models.coherence.learned_channels import Cells, LearnedChannels

# Under these, the source that attention asks for is taken to be absent.
_LEAST_LIKENESS = 0.25  # cosine between a stream's voiceprint and the remembered one
_LEAST_IN_RANGE = 0.15  # share of a stream's pitches that lie in the range
_LEAST_AGREEMENT = 0.1  # correlation of a stream's level with the anchor
# Log odds. Between the first two, a stream is speech if it lies within the gap of the likeliest.
_NO_SPEECH, _SURE_SPEECH, _SPEECH_GAP = -4.0, 4.0, 2.5


class Traits(NamedTuple):
    """What is known of each stream; the leading axes are (batch, stream).

    Attributes:
        prints, speech: see `Voiceprints`.
        pitches: how much of the stream is at each pitch, adding up to one.
        levels: its magnitude in each frame.
        height: its pitch if it is speech, and else the centre of its spectrum, in Hz.
    """

    in_use: Tensor
    prints: Tensor
    speech: Tensor
    pitches: Tensor
    levels: Tensor
    height: Tensor


def median_pitch(shares: Tensor, pitches: Tensor) -> Tensor:
    """(..., pitch) -> (...), in the units of `pitches`."""
    return pitches[(shares.cumsum(-1) < shares.sum(-1, keepdim=True) / 2).sum(-1).clamp(max=len(pitches) - 1)]


@torch.no_grad()
def traits(channels: LearnedChannels, cells: Cells, masks: Tensor, in_use: Tensor) -> Traits:
    """From the masks, (batch, frame, stream, band)."""
    power = masks.transpose(1, 2).square() * cells.power[:, None]  # (batch, stream, frame, band)
    prints, speech = channels.describe(power)
    levels = power.sum(-1).sqrt()
    # Up to 3 kHz, where the pitch-gram ends, a band is a bin.
    pitches = (sharpened(channels.pitchgram(power.sqrt().mT)) * levels[:, :, None]).sum(-1)
    pitches = pitches / (pitches.sum(-1, keepdim=True) + 1e-20)
    centre = spectral_centre(power.sum(2), channels)
    height = torch.where(is_speech(speech, in_use), median_pitch(pitches, channels.pitchgram.pitches), centre)
    return Traits(in_use, prints, speech, pitches, levels, height)


def spectral_centre(spectrum: Tensor, channels: LearnedChannels) -> Tensor:
    """Powers, (..., band) -> (...) in Hz."""
    return (spectrum * channels.frequencies).sum(-1) / (spectrum.sum(-1) + 1e-20)


def rank(speech: Tensor, height: Tensor) -> Tensor:
    """From 0 to 1 for speech and from 1 to 2 for other sound, rising with the height in Hz."""
    return (~speech).to(height) + height / (height + 1000)


def is_speech(log_odds: Tensor, in_use: Tensor) -> Tensor:
    """By comparison among the streams, since babble is a little like speech and a whisper not very."""
    likeliest = log_odds.masked_fill(~in_use, -torch.inf).amax(-1, keepdim=True)
    return in_use & (log_odds > (likeliest - _SPEECH_GAP).clamp(_NO_SPEECH, _SURE_SPEECH))


def order(streams: Traits, focus: Focus) -> Tensor:
    """The streams' numbers, first to last: (batch, stream)."""
    ranks = rank(is_speech(streams.speech, streams.in_use), streams.height).where(streams.in_use, 2.0)
    evidence = _evidence(streams, focus)
    if evidence is not None:
        # A stream with no source scores zero, and so comes first where no source fits.
        attended = evidence.where(streams.in_use, 0.0).argmax(1, keepdim=True)
        ranks = ranks.scatter(1, attended, -1.0)
    return ranks.argsort(dim=1, stable=True)


def _evidence(streams: Traits, focus: Focus) -> Tensor | None:
    """Positive where a stream fits what is known of the wanted source: (batch, stream)."""
    clues = []
    if focus.memory is not None:
        clues.append(torch.cosine_similarity(streams.prints, focus.memory, dim=-1) - _LEAST_LIKENESS)
    if focus.pitches is not None:
        clues.append((streams.pitches * focus.pitches[:, None]).sum(-1) - _LEAST_IN_RANGE)
    if focus.anchor is not None:
        levels, anchor = (signal - signal.mean(-1, keepdim=True) for signal in (streams.levels, focus.anchor[:, None]))
        clues.append(torch.cosine_similarity(levels, anchor, dim=-1) - _LEAST_AGREEMENT)
    return torch.stack(clues).sum(0) if clues else None
