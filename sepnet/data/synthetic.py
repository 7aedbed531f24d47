"""Sound that needs no download."""

import math

import torch
from torch import Tensor

# First three formants of /i e a o u/ for a long vocal tract, in Hz.
_VOWELS = torch.tensor(
    [[280, 2250, 2950], [480, 1900, 2550], [730, 1150, 2450], [520, 880, 2450], [320, 800, 2250.0]]
)
_FORMANT_WIDTHS = torch.tensor([70.0, 100.0, 140.0])


def voice(
    duration: float, pitch: float, tract: float = 1.0, sample_rate: int = 16000, seed: int = 0
) -> Tensor:
    """Babble of vowels with a wandering pitch, syllables and pauses: (time,).

    Args:
        duration: in seconds.
        pitch: the middle fundamental, in Hz.
        tract: scales the formants; about 1.2 for a short vocal tract.
    """
    generator = torch.Generator().manual_seed(seed)
    samples = round(duration * sample_rate)
    lengths = 0.16 + 0.16 * torch.rand(math.ceil(duration / 0.16) + 2, generator=generator)
    edges = torch.cat([torch.zeros(1), lengths.cumsum(0)]).double()
    time = torch.arange(samples).double() / sample_rate
    syllable = torch.searchsorted(edges, time, right=True) - 1
    progress = ((time - edges[syllable]) / lengths[syllable]).float()

    bends = 0.1 * torch.randn(len(edges), generator=generator)
    fundamental = pitch * 2 ** torch.lerp(bends[syllable], bends[syllable + 1], progress)
    formants = tract * _VOWELS[torch.randint(len(_VOWELS), (len(edges),), generator=generator)][syllable]
    loudness = 0.5 + 0.5 * torch.rand(len(edges), generator=generator)
    loudness[1:] *= torch.rand(len(edges) - 1, generator=generator) > 0.15
    envelope = loudness[syllable] * torch.sin(math.pi * progress).clamp(min=0) ** 0.7

    phase = 2 * math.pi * fundamental.double().cumsum(0) / sample_rate
    sound = torch.zeros(samples)
    for harmonic in range(1, int(min(4500, 0.4 * sample_rate) / pitch)):
        detuning = (harmonic * fundamental[:, None] - formants) / _FORMANT_WIDTHS
        gain = (1 + detuning.square()).rsqrt().sum(1) / harmonic**0.7
        sound += gain * torch.sin(harmonic * phase).float()
    breath = 0.002 * torch.randn(samples, generator=generator)
    return 0.1 * (envelope * sound + breath)
