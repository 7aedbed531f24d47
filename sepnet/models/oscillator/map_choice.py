"""Choose between the two maps, which the paper does by hand.

The CAM (amplitude modulation) parts two voices by their pitch. The CSM (spectrum) parts a voice from a sound that
lasts, such as a tone, a siren or a hiss.
"""

import torch
from torch import Tensor

from sepnet.frontend import STFT, VoiceTracker
from sepnet.models.oscillator.continuity import LOWEST_GLIDE

# Shares of the power that lies in lasting sound.
_SPEECH_ALONE = 0.3  # speech has up to this much
_SPEECH_ALONE_UPPER = 0.2  # and up to this much above LOWEST_GLIDE
_HELD_VOWELS = 0.9  # from here on nothing comes and goes, as with two held vowels

_BOTH_VOICED = 0.12  # the least share of the loudness at which two voices sound together
_CLEAR_SECOND_VOICE = 0.3  # the weaker voice's match to its harmonics, where much of the sound lasts


def choose(
    image: str,
    waveforms: Tensor,
    levels: Tensor,
    lasting: Tensor,
    frequencies: Tensor,
    stft: STFT,
    tracker: VoiceTracker,
) -> tuple[Tensor, Tensor | None]:
    """Whether each item takes the CAM and, if any may, two voices' pitch probabilities, (batch, 2, pitch, frame).

    Args:
        image: `cam`, `csm`, or `auto` to decide from the sound.
        levels, lasting: each cell's level and what lasting sound could reach there, (batch, channel, frame).
    """
    power, lasts = levels.square(), levels < lasting
    share = _weighted_mean(lasts, power)
    upper_share = _weighted_mean(lasts, power * (frequencies[:, None] > LOWEST_GLIDE))
    has_intrusion = ((share > _SPEECH_ALONE) | (upper_share > _SPEECH_ALONE_UPPER)) & (share < _HELD_VOWELS)
    if image == "csm" or (image == "auto" and has_intrusion.all()):
        return torch.zeros_like(has_intrusion), None

    magnitude = stft.magnitude(waveforms)[..., : levels.shape[-1]]  # (batch, bin, frame)
    matches = tracker.pitchgram(magnitude)  # (batch, pitch, frame)
    loudness = magnitude.norm(dim=1)  # (batch, frame)
    voices = tracker(matches, loudness)
    together = _weighted_mean(voices.sum(2).prod(1), loudness)
    weaker_match = _weighted_mean((voices * matches[:, None]).sum(2).amin(1), loudness)
    has_two_voices = (together > _BOTH_VOICED) & ((share <= _SPEECH_ALONE) | (weaker_match > _CLEAR_SECOND_VOICE))
    return (has_two_voices & ~has_intrusion) | (image == "cam"), voices


def _weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """(batch, ...) -> (batch,)."""
    return (values * weights).flatten(1).sum(1) / weights.flatten(1).sum(1)
