"""Sound that needs no download."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# First three formants of /i e a o u/ for a long vocal tract, in Hz.
_VOWELS = torch.tensor([[280, 2250, 2950], [480, 1900, 2550], [730, 1150, 2450], [520, 880, 2450], [320, 800, 2250.0]])
_FORMANT_WIDTHS = torch.tensor([70.0, 100.0, 140.0])


def voice(duration: float, pitch: float, tract: float = 1.0, sample_rate: int = 16000, seed: int = 0) -> Tensor:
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


def tone_bursts(
    frequencies: Sequence[float], onsets: Sequence[float], length: float, duration: float, sample_rate: int = 16000
) -> Tensor:
    """A pure tone of `length` seconds, with 10 ms ramps, at each onset: (time,)."""
    time = torch.arange(round(duration * sample_rate)).double() / sample_rate
    sound = torch.zeros_like(time)
    for frequency, onset in zip(frequencies, onsets, strict=True):
        ramp = (torch.minimum(time - onset, onset + length - time) / 0.01).clamp(0, 1)
        sound += torch.sin(math.pi / 2 * ramp).square() * torch.sin(2 * math.pi * frequency * (time - onset))
    return 0.1 * sound.float()


def siren(
    duration: float, sample_rate: int = 16000, centre: float = 1000.0, depth: float = 300.0, rate: float = 2.0
) -> Tensor:
    """A tone that swings `depth` Hz either side of `centre`, `rate` times a second: (time,)."""
    time = torch.arange(round(duration * sample_rate)).double() / sample_rate
    return 0.1 * torch.sin(2 * math.pi * centre * time + depth / rate * torch.sin(2 * math.pi * rate * time)).float()


def ring(duration: float, sample_rate: int = 16000) -> Tensor:
    """A telephone: three partials that flutter at 20 Hz, 0.8 s on and 0.4 s off: (time,)."""
    time = torch.arange(round(duration * sample_rate)).double() / sample_rate
    partials = sum(gain * torch.sin(2 * math.pi * hz * time) for hz, gain in ((1150, 1.0), (1520, 0.8), (2700, 0.5)))
    gate = (torch.minimum(time % 1.2, 0.8 - time % 1.2) / 0.01).clamp(0, 1)
    return 0.05 * (partials * gate * (0.6 + 0.4 * torch.sin(2 * math.pi * 20 * time))).float()
