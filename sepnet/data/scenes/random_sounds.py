"""Synthetic sound with random traits, for training. Each function returns (time,) or (source, time)."""

import functools
import math
import random

import torch
from torch import Tensor, nn

from sepnet.data.scenes import synthetic

VOICES = 96  # kept, since one takes as long to make as a whole batch
_TABLE = 1024  # samples in one period of a timbre


def log_uniform(chance: random.Random, low: float, high: float) -> float:
    return low * (high / low) ** chance.random()


def tone_sequences(chance: random.Random, count: int, samples: int, sample_rate: int) -> Tensor:
    """Sequences of tones or complexes that take turns, at least three semitones apart. A lone one may be a chord."""
    time = torch.arange(samples) / sample_rate
    period = count * log_uniform(chance, 0.08, 0.35)
    duty = chance.uniform(0.6, 1.0) / max(count, 1.3)
    glide = 2 ** (chance.choice((0, 0, chance.uniform(-0.9, 0.9))) * time / time[-1])
    is_complex = chance.random() < 0.25
    pitch = log_uniform(chance, 200, 600 if is_complex else 1500)
    sequences = []
    for turn in chance.sample(range(count), count):
        phase = (time / period + turn / count) % 1
        gate = (torch.minimum(phase, duty - phase) * period / 0.01).clamp(0, 1)
        sound = _oscillate(pitch * glide, _timbre(chance, chance.randint(3, 6) if is_complex else 1), sample_rate)
        if count == 1 and chance.random() < 0.7:
            sound = sound + _oscillate(pitch * chance.uniform(1.3, 3) * glide, _timbre(chance, 1), sample_rate)
        sequences.append(gate * sound)
        pitch *= 2 ** chance.uniform(0.25, 1 if is_complex else 2.2 / max(1, count - 1))
    return torch.stack(sequences)


def siren(chance: random.Random, samples: int, sample_rate: int) -> Tensor:
    """A tone that is steady, wails or steps, and may ring in bursts."""
    time = torch.arange(samples) / sample_rate + 10 * chance.random()
    swing = torch.sin(2 * math.pi * log_uniform(chance, 0.2, 6) * time)
    swing = torch.tanh(chance.choice((1, 1, 20)) * swing) * chance.choice((0, chance.uniform(0.1, 0.6)))
    pitch = log_uniform(chance, 200, 2500)
    harmonics = chance.randint(1, max(1, min(5, int(0.3 * sample_rate / pitch))))
    sound = _oscillate(pitch * 2**swing, _timbre(chance, harmonics), sample_rate)
    if chance.random() < 0.3:
        flutter = 1 + 0.7 * torch.sin(2 * math.pi * chance.uniform(8, 30) * time)
        sound = sound * flutter * (30 * torch.sin(2 * math.pi * chance.uniform(0.5, 2) * time) + 10).clamp(0, 1)
    return sound


def melody(chance: random.Random, samples: int, sample_rate: int) -> Tensor:
    """Notes of one harmonic timbre, held with vibrato or struck."""
    time = torch.arange(samples) / sample_rate
    beat = log_uniform(chance, 0.15, 1.2)
    beats = time / beat + chance.random()
    steps = torch.tensor([chance.randint(-6, 6) / 12 for _ in range(int(beats[-1]) + 1)])
    vibrato = chance.uniform(0, 0.02) * torch.sin(2 * math.pi * chance.uniform(4.5, 7) * time)
    pitch = log_uniform(chance, 80, 900)
    timbre = _timbre(chance, min(30, int(0.33 * sample_rate / pitch)))
    sound = _oscillate(pitch * 2 ** (steps[beats.long()] + vibrato), timbre, sample_rate)
    age = beats % 1 * beat
    edges = (torch.minimum(age, beat - age) / chance.uniform(0.005, 0.05)).clamp(max=1)
    return sound * edges * torch.exp(-age * chance.choice((0, chance.uniform(1, 8))))


def band(chance: random.Random, samples: int, sample_rate: int) -> Tensor:
    """A few melodies at once, most often over drums."""
    parts = [melody(chance, samples, sample_rate) for _ in range(chance.randint(2, 3))]
    if chance.random() < 0.7:
        age = (torch.arange(samples) / sample_rate + chance.random()) % log_uniform(chance, 0.12, 0.6)
        parts.append(hiss(chance, samples, sample_rate) * torch.exp(-age * chance.uniform(10, 50)))
    return torch.stack([part * (chance.uniform(0.3, 1) / (part.norm() + 1e-20)) for part in parts]).sum(0)


def engine(chance: random.Random, samples: int, sample_rate: int) -> Tensor:
    """A rough buzz whose pitch, which may be a voice's, drifts or revs, over noise that pulses with it."""
    wander = functools.partial(_wander, chance, samples, sample_rate)
    pitch = log_uniform(chance, 30, 260) * wander(log_uniform(chance, 0.01, 0.3), log_uniform(chance, 0.2, 2))
    pitch = pitch * wander(log_uniform(chance, 0.001, 0.02), 30)  # jitter
    timbre = _timbre(chance, min(120, int(0.45 * sample_rate / pitch.max())), chance.uniform(0, 1))
    buzz, noise = _oscillate(pitch, timbre, sample_rate), hiss(chance, samples, sample_rate)
    buzz, noise = buzz / buzz.std(), noise / noise.std()
    return (buzz + log_uniform(chance, 0.1, 1) * noise * (1 + 0.5 * buzz)) * wander(chance.random(), 0.7)


def hiss(chance: random.Random, samples: int, sample_rate: int) -> Tensor:
    """Gaussian noise, from white to the rumble of traffic."""
    white = _white(chance, samples)
    knee, steepness = log_uniform(chance, 20, 400), chance.choice((0, chance.random(), 2 * chance.random()))
    slope = (1 + torch.fft.rfftfreq(samples, 1 / sample_rate) / knee) ** -steepness
    return torch.fft.irfft(torch.fft.rfft(white) * slope, samples)


def hum(chance: random.Random, samples: int, sample_rate: int) -> Tensor:
    """A steady low tone, as from the mains or a motor, that is pure or buzzes."""
    pitch = chance.choice((50, 60, 50, 60, 100, 120, log_uniform(chance, 20, 200)))
    harmonics = min(chance.choice((1, 1, 2, 3, 7, 15, 60)), int(0.45 * sample_rate / pitch))
    return _oscillate(torch.full((samples,), float(pitch)), _timbre(chance, harmonics), sample_rate)


def drift(chance: random.Random, samples: int, sample_rate: int) -> Tensor:
    """An offset that jumps, as at an edit, or wanders, as when a microphone is handled."""
    jumps = chance.random() < 0.5
    rate = log_uniform(chance, 0.1, 1 if jumps else 30)  # knots a second
    knots = torch.tensor([chance.gauss(0, 1) for _ in range(2 + int(rate * samples / sample_rate))])
    offset = nn.functional.interpolate(knots[None, None], samples, mode="nearest" if jumps else "linear")[0, 0]
    offset = offset.roll(chance.randrange(samples))
    return offset - offset.mean()


def resonance(chance: random.Random, samples: int, sample_rate: int) -> Tensor:
    """One band of noise, from a whine to the roar of wind, that is steady, comes in gusts or is struck."""
    is_low = chance.random() < 0.4  # as wind, footsteps and the handling of a microphone are
    centre = log_uniform(chance, *((25, 150) if is_low else (150, 0.47 * sample_rate)))
    width = log_uniform(chance, 0.1 if is_low else 0.001, 1)  # octaves
    octaves = torch.log2(torch.fft.rfftfreq(samples, 1 / sample_rate) / centre)
    white = _white(chance, samples)
    sound = torch.fft.irfft(torch.fft.rfft(white) / (1 + (octaves / width) ** 4), samples)

    manner = chance.choice(("steady", "gusts", "struck"))
    if manner == "gusts":
        return sound * _wander(chance, samples, sample_rate, chance.uniform(0.5, 2), log_uniform(chance, 0.5, 6))
    if manner == "struck":
        rate = log_uniform(chance, 0.7, 10)  # blows a second, on average
        blows = (rate / sample_rate * _wander(chance, samples, sample_rate, 0.7, rate)).cumsum(0) + chance.random()
        return sound * torch.exp(-(blows % 1) * chance.uniform(3, 25))
    return sound


def voices(chance: random.Random, count: int, sample_rate: int) -> list[Tensor]:
    """Voices like the demo's, of five seconds and well apart in pitch."""
    first = chance.randrange(VOICES)
    return [numbered_voice((first + n * VOICES // count) % VOICES, sample_rate) for n in range(count)]


@functools.lru_cache(maxsize=VOICES)
def numbered_voice(number: int, sample_rate: int) -> Tensor:
    """One of the `VOICES`, from the lowest up."""
    height = number / VOICES
    return synthetic.voice(5.0, 90 * 3**height, 0.95 + 0.3 * height, sample_rate, seed=10_000 + number)


def _white(chance: random.Random, samples: int) -> Tensor:
    return torch.randn(samples, generator=torch.Generator().manual_seed(chance.getrandbits(32)))


def _wander(chance: random.Random, samples: int, sample_rate: int, spread: float, rate: float) -> Tensor:
    """A factor that strays from 1 by about `spread` octaves, and turns `rate` times a second."""
    knots = torch.tensor([chance.gauss(0, spread) for _ in range(2 + int(rate * samples / sample_rate))])
    return 2 ** nn.functional.interpolate(knots[None, None], samples, mode="linear", align_corners=True)[0, 0]


def _timbre(chance: random.Random, harmonics: int, slope: float | None = None) -> Tensor:
    """One period of a wave with that many harmonics, which fall as their number to the power `slope`."""
    slope = chance.uniform(0.3, 1.5) if slope is None else slope
    amplitudes = [0.0] + [10 ** (chance.gauss(0, 5) / 20) * n**-slope for n in range(1, harmonics + 1)]
    return torch.fft.irfft(torch.tensor(amplitudes), _TABLE, norm="forward")


def _oscillate(pitch: Tensor, period: Tensor, sample_rate: int) -> Tensor:
    """Play one `period` over and over at `pitch`, (time,) in Hz."""
    phase = (pitch.double().cumsum(0) / sample_rate) % 1 * _TABLE
    before = phase.long()
    return torch.lerp(period[before], period[(before + 1) % _TABLE], (phase - before).float())
