"""Scenes of talkers that the shipped weights have never heard."""

import csv
import itertools
import random
from dataclasses import replace

import torch
from torch import Tensor

from sepnet.data.audio import read_audio
from sepnet.data.corpora.layouts import Corpus, read_corpus
from sepnet.data.corpora.mixture import Mixture
from sepnet.data.scenes.effects import band_pass
from sepnet.data.scenes.mixing import plan_mixtures, set_levels
from sepnet.data.scenes.synthetic import tone_bursts
from testbed.scenes import Scenes

RATE = 16000


class Strangers(Scenes):
    """With `tuning`, all of `talkers/` and every second noise; without it, `readers/` and the other noises."""

    def talkers(self, sex: str) -> Corpus:
        folder = self.root / ("talkers" if self.tuning else "readers")
        everyone = read_corpus(folder, "test")
        with ((self.root if self.tuning else folder) / "manifest.csv").open(encoding="utf-8") as file:
            names = {row["speaker"] for row in csv.DictReader(file) if row["sex"] == sex}
        return {name: files for name, files in everyone.items() if name in names}

    def everyone(self) -> Corpus:
        return self.talkers("M") | self.talkers("F")

    def same_sex(self, count: int = 100) -> list[Mixture]:
        pairs = zip(self.unknown_pair("MM", count // 2), self.unknown_pair("FF", count // 2), strict=True)
        return [mixture for pair in pairs for mixture in pair][: self.count(count)]

    def crowd(self, talkers: int, count: int = 100) -> list[Mixture]:
        """So many talkers of either sex at once; one is a voice alone."""
        if talkers == 1:
            pairs = plan_mixtures([self.everyone()] * 2, self.count(count))
            return [replace(pair, talkers=pair.talkers[:1]).render() for pair in pairs]
        return self._mix([self.everyone()] * talkers, count, 0.0)

    def pairs_in_noise(self, count: int = 108) -> list[Mixture]:
        """Two talkers of either sex at once, each 0 to 5 dB above a noise."""
        chance, mixtures = random.Random(0), []
        for recipe in plan_mixtures([self.everyone()] * 2, self.count(count), noises=self.noises()):
            mixture = recipe.render()
            levels = torch.tensor([1, 1, 10 ** (-chance.uniform(0, 5) / 20)])[:, None, None]
            mixtures.append(replace(mixture, references=levels * set_levels(mixture.references)))
        return mixtures

    def six_pairs(self, count: int = 20) -> list[Mixture]:
        return [m for pair in itertools.combinations(self.speakers(), 2) for m in self.known_pair(*pair, count)]

    def telephone(self, count: int = 100) -> list[Mixture]:
        """The mixtures of a man and a woman, from 300 to 3,400 Hz."""

        def narrowed(sound: Tensor) -> Tensor:
            gains = band_pass(torch.fft.rfftfreq(sound.shape[-1], 1 / RATE), 300, 3400)
            return set_levels(torch.fft.irfft(torch.fft.rfft(sound) * gains, sound.shape[-1]))

        return [replace(mixture, references=narrowed(mixture.references)) for mixture in self.unknown_pair("MF", count)]

    def with_samples(self, count: int = 100, seconds: int = 5) -> list[tuple[Mixture, Tensor]]:
        """Same-sex pairs, each with up to `seconds` of its first talker from other recordings."""
        scenes = []
        for sex in "MF":
            corpus = {name: files for name, files in self.talkers(sex).items() if len(files) > 1}
            for recipe in plan_mixtures([corpus] * 2, self.count(count) // 2):
                others = [read_audio(file)[0] for file in corpus[recipe.labels[0]] if file != recipe.talkers[0]]
                scenes.append((recipe.render(), torch.cat(others, 1)[:, : seconds * RATE]))
        return scenes

    def alternating_tones(self, count: int = 100) -> list[Mixture]:
        """Two pure tones, 6 to 24 semitones apart, that each come 2 to 6 times a second."""
        chance, mixtures = random.Random(self.tuning), []
        for _ in range(self.count(count)):
            low, period = 250 * 4 ** chance.random(), 1 / chance.uniform(2, 6)
            onsets = [torch.arange(0.05 + turn * period / 2, 2.7, period).tolist() for turn in range(2)]
            frequencies = low, low * 2 ** chance.uniform(0.5, 2)
            parts = [
                tone_bursts([hz] * len(own), own, 0.4 * period, 3.0)
                for hz, own in zip(frequencies, onsets, strict=True)
            ]
            mixtures.append(Mixture(torch.stack(parts)[:, None], RATE, ["low", "high"], 2))
        return mixtures
