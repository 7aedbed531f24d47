"""Talkers at two microphones: around a head, in a measured room and in simulated ones."""

import math
import random
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from sepnet.data.audio import read_audio
from sepnet.data.corpora.mixture import Mixture
from sepnet.data.scenes.mixing import loop, set_levels
from sepnet.data.scenes.spatial import through
from testbed.strangers import RATE, Strangers

_AZIMUTHS = (-80, -70, -40, -20, -10, 0, 10, 20, 30, 40, 50, 60, 70, 80)  # degrees; the measured room has these
_APART = 30  # degrees, at the least
_SPACING, _CLOSE_SPACING = 0.17, 0.05  # metres between the microphones of a simulated room
_DISTANCE = 1.5  # metres to each talker

Responses = Callable[[list[int], random.Random], list[Tensor]]


class TwoMicrophones(Strangers):
    """Each scene has equally loud talkers at random azimuths, and its references are their stereo images."""

    def at_a_head(self, talkers: int, count: int = 24) -> list[Mixture]:
        return self._placed(talkers, count, _measured(self.root / "hrir", "az{:03}.wav"))

    def in_measured_room(self, rooms: Path, talkers: int, count: int = 24) -> list[Mixture]:
        """A head in room A of the University of Surrey, with a T60 of 0.32 s."""
        return self._placed(talkers, count, _measured(rooms, "surrey_a_az{:03}.flac"))

    def in_simulated_rooms(self, talkers: int, count: int = 24) -> list[Mixture]:
        """Shoebox rooms with a T60 of 0.3 s."""
        return self._placed(talkers, count, partial(_simulated, _SPACING, [0.3]))

    def at_close_microphones(self, talkers: int, count: int = 24) -> list[Mixture]:
        """As on a phone: 5 cm apart, in shoebox rooms with a T60 of 0.13 or 0.25 s."""
        return self._placed(talkers, count, partial(_simulated, _CLOSE_SPACING, [0.13, 0.25]))

    def _placed(self, talkers: int, count: int, responses: Responses, seconds: int = 6) -> list[Mixture]:
        corpus, chance, mixtures = self.everyone(), random.Random(talkers), []
        for _ in range(self.count(count)):
            names, images = chance.sample(list(corpus), talkers), []
            for name, response in zip(names, responses(_azimuths(talkers, chance), chance), strict=True):
                files = chance.sample(list(corpus[name]), min(3, len(corpus[name])))
                speech = torch.cat([read_audio(file)[0][0] for file in files])
                images.append(through(loop(speech, seconds * RATE), response))
            mixtures.append(Mixture(set_levels(torch.stack(images)), RATE, names, talkers))
        return mixtures

    def with_one_walking(self, count: int = 24) -> list[Mixture]:
        """Around a head, one talker stands at -50 degrees and the other walks from 0 to 60."""
        at = _measured(self.root / "hrir", "az{:03}.wav")
        standing, *path = at([-50, *range(0, 65, 5)], random.Random())

        def placed(mixture: Mixture) -> Mixture:
            first, second = mixture.references[:, 0]
            place = torch.linspace(0, len(path) - 1, len(second))
            walking = [through(second * (1 - (place - n).abs()).relu(), head) for n, head in enumerate(path)]
            images = torch.stack([through(first, standing), torch.stack(walking).sum(0)])
            return replace(mixture, references=set_levels(images))

        return [placed(mixture) for mixture in self.crowd(2, count)]


def _azimuths(talkers: int, chance: random.Random) -> list[int]:
    while True:
        azimuths = sorted(chance.sample(_AZIMUTHS, talkers))
        if (torch.tensor(azimuths).diff() >= _APART).all():
            return azimuths


def _measured(folder: Path, name: str) -> Responses:
    return lambda azimuths, _: [read_audio(folder / name.format(azimuth % 360), RATE)[0] for azimuth in azimuths]


def _simulated(spacing: float, t60s: list[float], azimuths: list[int], chance: random.Random) -> list[Tensor]:
    import pyroomacoustics

    size = [chance.uniform(5, 7), chance.uniform(4.5, 6), chance.uniform(2.6, 3.2)]
    t60 = chance.choice(t60s) if len(t60s) > 1 else t60s[0]
    absorption, order = pyroomacoustics.inverse_sabine(t60, size)
    room = pyroomacoustics.ShoeBox(size, RATE, materials=pyroomacoustics.Material(absorption), max_order=order)
    x, y, height = size[0] / 2 + chance.uniform(-0.5, 0.5), size[1] / 2 + chance.uniform(-1, 0), 1.4
    for side in -1, 1:
        room.add_microphone([x + side * spacing / 2, y, height])
    for angle in map(math.radians, azimuths):
        room.add_source([x - _DISTANCE * math.sin(angle), y + _DISTANCE * math.cos(angle), height + 0.1])
    room.compute_rir()
    channels = [[torch.from_numpy(heard[source]).float() for heard in room.rir] for source in range(len(azimuths))]
    return [torch.nn.utils.rnn.pad_sequence(pair, batch_first=True) for pair in channels]
