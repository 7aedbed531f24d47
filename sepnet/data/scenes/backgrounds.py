"""Random backgrounds for training: recorded noise, babble, music and synthetic sound."""

import math
import random
from collections.abc import Mapping, Sequence
from fnmatch import fnmatch
from pathlib import Path

import torch
from torch import Tensor

from sepnet.data.audio.cache import SoundCache
from sepnet.data.scenes import disguises, effects, random_sounds
from sepnet.data.scenes.mixing import somewhere

_SYNTHETIC = {"siren": 0.06, "melody": 0.05, "band": 0.07, "engine": 0.1, "hiss": 0.1}
_SYNTHETIC |= {"hum": 0.05, "drift": 0.02, "resonance": 0.13}
_BABBLE, _RECORDED = 0.16, 0.7
_LAYERS = (1, 1, 1, 1, 2, 2, 3)  # sounds in one background
_CROWD = (6, 14)  # talkers in babble
_FEWEST_FOR_BABBLE = 21  # talkers in the corpus
_SPEED, _COLOUR = 0.4, 6.0  # noises are few, so they are altered more than talkers
_BABBLE_SPEED = 0.14
_SPEECH_SHAPED, _SPEECH_PACED = 0.25, 0.1  # the shares of the layers that get a talker's spectrum, and their rhythm
_SWITCHED = 0.1  # the share of the layers that start or stop within the scene
_SHAPE_SECONDS = (0.15, 3.0)  # of the speech that gives the spectrum: from one vowel to a sentence


def favoured(name: str, favour: Mapping[str, float]) -> float:
    """How many times as often as usual a talker or noise of that name is drawn."""
    return math.prod(times for pattern, times in favour.items() if fnmatch(name, pattern))


class Backgrounds:
    """Draws one background at a time.

    Args:
        talkers: the files of each talker, for babble and disguises.
        favour: how many times as often to draw the noises whose names match each pattern.
    """

    def __init__(
        self, noises: Sequence[Path], talkers: Sequence[Sequence[Path]], sounds: SoundCache, favour: Mapping[str, float]
    ) -> None:
        self.noises, self.talkers, self.sounds = noises, talkers, sounds
        self.weights = [favoured(noise.name, favour) for noise in noises]

    def spectrum(self, samples: int, chance: random.Random, is_synthetic: bool = False) -> Tensor:
        """Of one background of that length, at any level: (bin,)."""
        shares = dict(_SYNTHETIC)
        if not is_synthetic:
            shares["babble"] = _BABBLE * (len(self.talkers) >= _FEWEST_FOR_BABBLE)
            shares["recorded"] = _RECORDED * bool(self.noises)
        total = torch.zeros(samples // 2 + 1, dtype=torch.complex64)
        for kind in chance.choices(list(shares), list(shares.values()), k=chance.choice(_LAYERS)):
            layer = self._layer(kind, samples, chance) * effects.equaliser(len(total), _COLOUR, chance)
            if self.talkers and not is_synthetic and kind != "babble":
                layer = self._perhaps_disguised(layer, samples, chance)
            if chance.random() < _SWITCHED:
                layer = disguises.switched(layer, samples, chance)
            total += layer * (chance.uniform(0.2, 1) / (torch.view_as_real(layer).norm() + 1e-20))
        return total

    def _perhaps_disguised(self, layer: Tensor, samples: int, chance: random.Random) -> Tensor:
        draw, rate = chance.random(), self.sounds.sample_rate
        if draw >= _SPEECH_SHAPED + _SPEECH_PACED:
            return layer
        speech = self.sounds[chance.choice(chance.choice(self.talkers))]
        if draw < _SPEECH_PACED:
            return disguises.with_rhythm_of(somewhere(speech, samples, chance), layer, rate)
        excerpt = somewhere(speech, round(rate * random_sounds.log_uniform(chance, *_SHAPE_SECONDS)), chance)
        return disguises.with_spectrum_of(torch.fft.rfft(excerpt, samples), layer)

    def _layer(self, kind: str, samples: int, chance: random.Random) -> Tensor:
        if kind in _SYNTHETIC:
            return torch.fft.rfft(getattr(random_sounds, kind)(chance, samples, self.sounds.sample_rate))
        if kind == "babble":
            length = effects.length_at_speed(samples, chance.uniform(-_BABBLE_SPEED, _BABBLE_SPEED))
            files = [chance.choice(own) for own in chance.sample(self.talkers, chance.randint(*_CROWD))]
        else:
            length = effects.length_at_speed(samples, chance.uniform(-_SPEED, _SPEED))
            files = chance.choices(self.noises, self.weights)
        sound = torch.stack([somewhere(self.sounds[file], length, chance) for file in files]).sum(0)
        return effects.spectrum_as(sound, samples)
