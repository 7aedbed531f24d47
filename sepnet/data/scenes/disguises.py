"""Give a noise one trait of speech, so that a network cannot know speech by its spectrum or its rhythm alone."""

import random

import torch
from torch import Tensor, nn

from sepnet.data.scenes.effects import triangles

_BANDS = 20  # which resolve formants, and not a voice's harmonics
_SWITCH_SLOPES = (30, 300, 3000)  # from a fade over a tenth of the scene to a cut
_FLOOR = 1e-4  # of the strongest band's power; so that no band is raised by more than 40 dB
_FRAME = 0.04  # seconds, which resolve syllables


def with_spectrum_of(speech: Tensor, noise: Tensor) -> Tensor:
    """Filter the noise to the spectral envelope of the speech. All three are spectra, (bin,), at any level."""
    bands = triangles(len(noise), _BANDS)
    powers = torch.view_as_real(torch.stack([speech, noise])).square().sum(-1) @ bands.T / bands.sum(1).clamp(min=1)
    wanted, own = (powers / (powers.amax(1, keepdim=True) + 1e-30) + _FLOOR).log()
    return noise * (0.5 * (wanted - own) @ bands).exp()


def with_rhythm_of(speech: Tensor, noise: Tensor, sample_rate: int) -> Tensor:
    """Let the noise's level follow that of the speech, (time,). The noise and the result are spectra, (bin,)."""
    frames = max(1, round(len(speech) / (_FRAME * sample_rate)))
    power = nn.functional.adaptive_avg_pool1d(speech.square()[None, None], frames)
    levels = (power / (power.max() + 1e-30) + _FLOOR).sqrt()
    envelope = nn.functional.interpolate(levels, len(speech), mode="linear")[0, 0]
    return torch.fft.rfft(envelope * torch.fft.irfft(noise, len(speech)))


def switched(spectrum: Tensor, samples: int, chance: random.Random) -> Tensor:
    """The noise, (bin,), turned on or off at some moment, as a talker's turn is."""
    moment, slope = chance.uniform(0.1, 0.9), chance.choice((-1, 1)) * chance.choice(_SWITCH_SLOPES)
    gate = torch.sigmoid(slope * (torch.linspace(0, 1, samples) - moment))
    return torch.fft.rfft(torch.fft.irfft(spectrum, samples) * gate)
