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


def voices_for_the_cam(
    image: str,
    waveform: Tensor,
    levels: Tensor,
    lasting: Tensor,
    frequencies: Tensor,
    stft: STFT,
    tracker: VoiceTracker,
) -> Tensor | None:
    """Two voices' pitch probabilities, (2, pitch, frame), if the CAM is to be used, and None for the CSM.

    Args:
        image: `cam`, `csm`, or `auto` to decide from the sound.
        levels, lasting: each cell's level and what lasting sound could reach there, (channel, frame).
    """
    if image == "csm":
        return None
    power, lasts = levels.square(), levels < lasting
    upper_power = power * (frequencies[:, None] > LOWEST_GLIDE)
    share = _weighted_mean(lasts, power)
    upper_share = _weighted_mean(lasts, upper_power)
    has_intrusion = ((share > _SPEECH_ALONE) | (upper_share > _SPEECH_ALONE_UPPER)) & (share < _HELD_VOWELS)
    if image == "auto" and has_intrusion:
        return None

    magnitude = stft.magnitude(waveform[None])[..., : levels.shape[1]]  # (1, bin, frame)
    matches = tracker.pitchgram(magnitude)  # (1, pitch, frame)
    loudness = magnitude.norm(dim=1)  # (1, frame)
    voices = tracker(matches, loudness)[0]
    together = _weighted_mean(voices.sum(1).prod(0), loudness[0])
    weaker_match = _weighted_mean((voices * matches).sum(1).amin(0), loudness[0])
    has_two_voices = (together > _BOTH_VOICED) & ((share <= _SPEECH_ALONE) | (weaker_match > _CLEAR_SECOND_VOICE))
    return voices if image == "cam" or has_two_voices else None


def _weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return torch.sum(values * weights) / weights.sum()
