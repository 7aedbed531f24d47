"""What the voiceprint learns from: short stretches of speech in which the talker may change, heard badly."""

import random
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.data.scenes import effects
from sepnet.data.scenes.backgrounds import Backgrounds
from sepnet.data.scenes.dynamic import Augmentation
from sepnet.data.scenes.utterances import SPEEDS, Utterances

_CHANGES = 0.6  # of the stretches; the others have one talker
_SHORTEST_PART = 0.3  # of a stretch
_BACKGROUNDS = 8  # in a batch, whose stretches share them


class VoiceChanges(NamedTuple):
    """Attributes:
    speech, backgrounds: (stretch, time) and (background, time), at unit power.
    changes: where the second part of each stretch begins, as a share of it; 1 where there is none.
    utterances, speeds: the numbers of those of the two parts, (stretch, 2).
    seed: for what is drawn later.
    """

    speech: Tensor
    backgrounds: Tensor
    changes: Tensor
    utterances: Tensor
    speeds: Tensor
    seed: int


class RandomVoiceChanges(torch.utils.data.Dataset):
    """Item `n` is a batch that depends on the seed and `n` alone. Both talkers of a stretch share a room and a colour.

    Args:
        weights: how often each utterance is drawn.
    """

    def __init__(
        self,
        utterances: Utterances,
        weights: Sequence[float],
        noises: Sequence[Path],
        rooms: Sequence[Path],
        samples: int,
        batch_size: int,
        augmentation: Augmentation,
        seed: int,
    ) -> None:
        self.utterances, self.weights, self.samples, self.batch_size = utterances, weights, samples, batch_size
        self.augmentation, self.seed = augmentation, seed
        self.rooms = effects.Rooms(rooms, utterances.sounds)
        self.backgrounds = Backgrounds(noises, [[file] for file in utterances.files], utterances.sounds, {})
        frequencies = torch.fft.rfftfreq(samples, 1 / utterances.sample_rate)
        self.bands = [effects.band_pass(frequencies, *band, order=4) for band in effects.BANDS]

    def __getitem__(self, index: int) -> VoiceChanges:
        chance, size = random.Random(f"{self.seed} {index}"), self.batch_size
        numbers = torch.tensor(chance.choices(range(len(self.weights)), self.weights, k=2 * size)).view(size, 2)
        speeds = torch.tensor(chance.choices(range(len(SPEEDS)), k=2 * size)).view(size, 2)
        changes = [
            chance.uniform(_SHORTEST_PART, 1 - _SHORTEST_PART) if chance.random() < _CHANGES else 1.0
            for _ in range(size)
        ]
        spectra = [self._stretch(*own, chance) for own in zip(numbers.tolist(), speeds.tolist(), changes, strict=True)]
        spectra += [self.backgrounds.spectrum(self.samples, chance) for _ in range(_BACKGROUNDS)]
        sounds = nn.functional.normalize(torch.fft.irfft(torch.stack(spectra), self.samples)) * self.samples**0.5
        return VoiceChanges(
            sounds[:size], sounds[size:], torch.tensor(changes), numbers, speeds, chance.getrandbits(32)
        )

    def _stretch(self, numbers: list[int], speeds: list[int], change: float, chance: random.Random) -> Tensor:
        """Its spectrum, (bin,)."""
        settings, cut = self.augmentation, round(change * self.samples)
        sound = self.utterances.excerpt(numbers[0], SPEEDS[speeds[0]], self.samples, chance)
        if cut < self.samples:
            second = self.utterances.excerpt(numbers[1], SPEEDS[speeds[1]], self.samples, chance)
            sound[cut:] = second[cut:] * 10 ** (chance.uniform(-settings.gain, settings.gain) / 20)
        spectrum = torch.fft.rfft(sound) * effects.equaliser(self.samples // 2 + 1, settings.colour, chance)
        if self.rooms and chance.random() < settings.rooms:
            spectrum = spectrum * self.rooms.transfer_functions(1, self.samples, chance)[0]
        return spectrum * chance.choice(self.bands) if chance.random() < settings.bands else spectrum
