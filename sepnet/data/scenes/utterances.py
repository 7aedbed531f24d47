"""One talker at a time, as the voiceprint's teacher and its student hear them."""

import random
from pathlib import Path

import torch
from torch import Tensor

from sepnet.data.audio.cache import SoundCache
from sepnet.data.corpora.layouts import Corpus
from sepnet.data.scenes import random_sounds
from sepnet.data.scenes.mixing import somewhere

SPEEDS = (0.84, 0.92, 1.0, 1.08, 1.16)  # a faster voice is higher, and so passes for another person's


class Utterances:
    """The corpus's files and then the synthetic voices, by number.

    Attributes:
        talkers: the number of each one's talker.
    """

    def __init__(self, corpus: Corpus, sample_rate: int) -> None:
        self.files: list[Path] = [file for files in corpus.values() for file in files]
        self.talkers = [talker for talker, files in enumerate(corpus.values()) for _ in files]
        self.talkers += range(len(corpus), len(corpus) + random_sounds.VOICES)
        self.sample_rate, self.sounds = sample_rate, SoundCache(sample_rate)

    def __len__(self) -> int:
        return len(self.talkers)

    def excerpt(self, number: int, speed: float, samples: int, chance: random.Random) -> Tensor:
        """A stretch of that utterance at that speed, near unit power: (samples,)."""
        if number < len(self.files):
            sound = self.sounds[self.files[number]]
        else:
            sound = random_sounds.numbered_voice(number - len(self.files), self.sample_rate)
            sound = sound / sound.std()
        return torch.fft.irfft(torch.fft.rfft(somewhere(sound, round(speed * samples), chance)), samples)
