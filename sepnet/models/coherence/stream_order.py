"""Which stream comes first: the attended one, then speech from the lowest voice up, then other sound, then silence."""

from typing import NamedTuple

import torch
from torch import Tensor

from sepnet.frontend.pitch import median_pitch
from sepnet.models.coherence.attention import Focus
from sepnet.models.coherence.learned_channels import LearnedChannels

# Under these, the source that attention asks for is taken to be absent.
_LEAST_IN_RANGE = 0.15  # share of a stream's pitches that lie in the range
_LEAST_AGREEMENT = 0.1  # correlation of a stream's level with the anchor
_DOUBT, _CERTAIN = 1.5, 7.0  # log odds; clean voices lie above the second, and differ there for no reason


class Traits(NamedTuple):
    """What is known of each stream; the leading axes are (batch, stream).

    Attributes:
        speech: the share of its power that is speech.
        pitches: how much of the stream is at each pitch, adding up to one.
        levels: its magnitude in each frame.
        height: its pitch if it is speech, and else the centre of its spectrum, in Hz.
        likeness: the cosine of its voiceprint with the remembered one, times its share of speech; NaN with no memory.
    """

    in_use: Tensor
    is_background: Tensor
    speech: Tensor
    pitches: Tensor
    levels: Tensor
    height: Tensor
    likeness: Tensor


@torch.no_grad()
def traits(
    channels: LearnedChannels, power: Tensor, speech: Tensor, in_use: Tensor, is_background: Tensor, focus: Focus
) -> Traits:
    """From the streams' power, (batch, stream, frame, band), and the cells' share of speech, (batch, frame, band)."""
    pitches = channels.pitch_salience(power).sum(-2)
    pitches = pitches / (pitches.sum(-1, keepdim=True) + 1e-20)
    speech = (power * speech[:, None]).sum((2, 3)) / (power.sum((2, 3)) + 1e-20)
    centre = spectral_centre(power.sum(2), channels)
    height = torch.where(speech > 0.5, median_pitch(pitches, channels.pitchgram.pitches), centre)
    likeness = torch.full_like(speech, torch.nan)
    if focus.memory is not None:
        likeness = speech * torch.cosine_similarity(channels.whole_voiceprint(power), focus.memory, dim=-1)
    return Traits(in_use, is_background, speech, pitches, power.sum(-1).sqrt(), height, likeness)


def spectral_centre(spectrum: Tensor, channels: LearnedChannels) -> Tensor:
    """Powers, (..., band) -> (...) in Hz."""
    return (spectrum * channels.frequencies).sum(-1) / (spectrum.sum(-1) + 1e-20)


def is_doubtful(log_odds: Tensor) -> Tensor:
    """Which talkers are far less surely speech than the surest, by their cells' mean log odds: (..., talker).

    An engine or a crowd can pass for a talker, and should then not come before the real one for its low pitch.
    """
    return log_odds < log_odds.amax(-1, keepdim=True).clamp(max=_CERTAIN) - _DOUBT


def rank(speech: Tensor, height: Tensor) -> Tensor:
    """From 0 to 1 for speech and from 1 to 2 for other sound, rising with the height in Hz."""
    return (~speech).to(height) + height / (height + 1000)


@torch.no_grad()
def order(power: Tensor, log_odds: Tensor, streams: Traits, focus: Focus, least_likeness: float) -> Tensor:
    """The streams' numbers, first to last: (batch, stream). `log_odds` of speech are (batch, frame, band)."""
    is_talker = streams.in_use & (streams.speech > 0.5) & ~streams.is_background
    pooled = (power * log_odds[:, None]).sum((2, 3)) / (power.sum((2, 3)) + 1e-20)
    comes_late = is_talker & is_doubtful(pooled.where(is_talker, -torch.inf))
    ranks = (rank(~comes_late, streams.height) + 2 * streams.is_background).where(streams.in_use, 4.0)
    evidence = _evidence(streams, focus, least_likeness)
    if evidence is not None:
        # A stream with no source scores zero, and so comes first where no source fits.
        attended = evidence.where(streams.in_use, 0.0).argmax(1, keepdim=True)
        ranks = ranks.scatter(1, attended, -1.0)
    return ranks.argsort(dim=1, stable=True)


def _evidence(streams: Traits, focus: Focus, least_likeness: float) -> Tensor | None:
    """Positive where a stream fits what is known of the wanted source: (batch, stream)."""
    clues = []
    if focus.memory is not None:
        clues.append(streams.likeness - least_likeness)
    if focus.pitches is not None:
        clues.append((streams.pitches * focus.pitches[:, None]).sum(-1) - _LEAST_IN_RANGE)
    if focus.anchor is not None:
        levels, anchor = (signal - signal.mean(-1, keepdim=True) for signal in (streams.levels, focus.anchor[:, None]))
        clues.append(torch.cosine_similarity(levels, anchor, dim=-1) - _LEAST_AGREEMENT)
    return torch.stack(clues).sum(0) if clues else None
