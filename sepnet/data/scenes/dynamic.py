"""Training mixtures, made on the fly."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from sepnet.data.audio.cache import SoundCache
from sepnet.data.corpora.layouts import Corpus
from sepnet.data.scenes.effects import SPEED_STEPS, equaliser, length_at_speed
from sepnet.data.scenes.mixing import somewhere

_LEVEL = 0.05
_NOISE_SPEED, _NOISE_COLOUR = 0.5, 8.0  # noises are few, so they are altered more than talkers


@dataclass(frozen=True)
class Augmentation:
    """How far the training sounds are altered.

    Attributes:
        gain: each talker's level varies by up to this many dB, either way.
        speed: and its speed, with its pitch, by up to this share.
        colour: the standard deviation of a smooth random equaliser, in dB.
        snr: the range of the talkers' level over the noise, in dB.
        turns, rooms, bands: the shares of `RandomScenes` in which talkers take turns, that reverberate, and that
            have a narrow band.
        codecs: the share of the narrow ones that pass a codec.
    """

    gain: float = 3.0
    speed: float = 0.0
    colour: float = 0.0
    snr: Sequence[float] = (-5.0, 10.0)
    turns: float = 0.0
    rooms: float = 0.0
    bands: float = 0.0
    codecs: float = 0.0


class DynamicMixtures(torch.utils.data.Dataset):
    """Item `n` is a batch of references, (batch, source, time), that depends on the seed and `n` alone.

    Each pool gives one talker, and a noise comes last. Files are read as needed and kept while they fit.
    """

    def __init__(
        self,
        pools: Sequence[Corpus],
        noises: Sequence[Path],
        sample_rate: int,
        samples: int,
        batch_size: int,
        augmentation: Augmentation,
        seed: int,
    ) -> None:
        self.pools, self.noises, self.sample_rate, self.samples = pools, noises, sample_rate, samples
        self.batch_size, self.augmentation, self.seed = batch_size, augmentation, seed
        self.names = [list(pool) for pool in pools]
        self.sounds = SoundCache(sample_rate)

    def __getitem__(self, index: int) -> Tensor:
        chance = random.Random(f"{self.seed} {index}")
        return torch.stack([self._references(chance) for _ in range(self.batch_size)])

    def _references(self, chance: random.Random) -> Tensor:
        augmentation, names, parts = self.augmentation, [""], []
        for pool, candidates in zip(self.pools, self.names, strict=True):
            draws = chance.sample(candidates, min(len(names), len(candidates)))
            names.append(next(name for name in draws if name not in names))
            sound = self._excerpt(chance.choice(pool[names[-1]]), chance, augmentation.speed, augmentation.colour)
            parts.append(sound * 10 ** (chance.uniform(-augmentation.gain, augmentation.gain) / 20))
        if self.noises:
            files = chance.choices(self.noises, k=chance.choice((1, 1, 2)))
            noise = torch.stack([self._excerpt(file, chance, _NOISE_SPEED, _NOISE_COLOUR) for file in files]).sum(0)
            parts.append(noise / len(files) ** 0.5 * 10 ** (-chance.uniform(*augmentation.snr) / 20))
        return _LEVEL * torch.stack(parts)

    def _excerpt(self, file: Path, chance: random.Random, speed: float, colour: float) -> Tensor:
        sound, reach = self.sounds[file], round(speed * SPEED_STEPS)
        length = length_at_speed(self.samples, chance.randint(-reach, reach) / SPEED_STEPS)
        excerpt = somewhere(sound, length, chance)
        if length == self.samples and not colour:
            return excerpt
        spectrum = torch.fft.rfft(excerpt, norm="forward")
        if colour:
            coloured = spectrum * equaliser(len(spectrum), colour, chance)
            spectrum = coloured * (torch.view_as_real(spectrum).norm() / (torch.view_as_real(coloured).norm() + 1e-20))
        return torch.fft.irfft(spectrum, self.samples, norm="forward")
