"""Recordings with boundary times, cut into clips and altered for training."""

import random
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.data.audio import open_audio, read_audio
from sepnet.data.labels.boundaries import find_labels, read_boundaries
from sepnet.data.labels.columns import LabelSettings
from sepnet.data.scenes import effects, random_sounds
from sepnet.data.scenes.mixing import loop
from sepnet.frontend.level import mono

_LONGEST = 12  # seconds in a clip
_RECORDED_NOISE = 0.4  # the share of the copies that get one of the noises given, and not hiss


class Clip(NamedTuple):
    """Sound, (time,), and its boundaries in seconds."""

    sound: Tensor
    times: Tensor


def read_clips(path: Path, sample_rate: int, settings: LabelSettings) -> Iterator[Clip]:
    labels = find_labels(path, settings)
    assert labels
    with open_audio(path) as file:
        times = torch.tensor(read_boundaries(labels, file.sample_rate, file.length / file.sample_rate, settings))
    for number, sound in enumerate(mono(read_audio(path, sample_rate)[0]).split(_LONGEST * sample_rate)):
        own = times - number * _LONGEST
        yield Clip(sound, own[(own >= 0) & (own < _LONGEST)])


def altered(
    clip: Clip, sample_rate: int, chance: random.Random, noises: Sequence[Tensor],
    speed: float, colour: float, snr: Sequence[float], alone: float,
) -> Clip:  # fmt: skip
    """Played faster or slower by up to the share `speed`, through an equaliser of `colour` dB, and in noise.

    The share `alone` of the results is hiss and nothing else, whose only boundary is its start.
    """
    if chance.random() < alone:
        return Clip(random_sounds.hiss(chance, len(clip.sound), sample_rate), torch.zeros(1))
    block = sample_rate // (
        4 if len(clip.sound) > 2 * sample_rate else 40
    )  # lengths that are multiples of it keep the FFTs quick
    before = -(-len(clip.sound) // block) * block
    after = block * max(1, round(before / block / (1 + chance.uniform(-speed, speed))))
    spectrum = torch.fft.rfft(nn.functional.pad(clip.sound, (0, before - len(clip.sound))))
    sound = torch.fft.irfft(spectrum * effects.equaliser(len(spectrum), colour, chance), after)
    if noises and chance.random() < _RECORDED_NOISE:
        noise = chance.choice(noises)
        noise = loop(noise, after, chance.randrange(len(noise)))
    else:
        noise = random_sounds.hiss(chance, after, sample_rate)
    gain = sound.norm() / (noise.norm() + 1e-20) * 10 ** (-chance.uniform(*snr) / 20)
    return Clip(sound + gain * noise, clip.times * after / before)
