"""Simulated conversations, the real ones of the benchmark audio, and the score of who speaks when."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.signal import fftconvolve
from torch import Tensor, nn

from sepnet.data.audio import find_audio, read_audio
from sepnet.data.corpora.layouts import Corpus
from sepnet.data.scenes.mixing import loop
from sepnet.inference.diarization.turns import Turn

RATE = 16000
FRAME = 160  # samples, by which time is scored
_TURN = (1.0, 10.0)  # seconds
_PAUSE = (0.0, 0.5)  # seconds, at the changes of talker that have no overlap
_OVERLAPPED = 0.6  # of the changes of talker
_OVERLAP = (0.2, 2.0)  # seconds, and at most half of either turn; in all, a tenth of the time is overlapped
_LEVELS = 12.0  # dB between the loudest and the faintest that a talker may be
_FADE = 160  # samples
_AUDIBLE, _HOLD = 1e-3, 15  # a frame is speech within so many frames of one with this share of the talker's power


@dataclass
class Conversation:
    """A recording, and who speaks when in it.

    Attributes:
        audio: (1, time).
        speaking: whether each talker speaks in each `FRAME`, (talker, frame).
        references: each talker as the microphone hears them, (talker, 1, time), if that is known.
    """

    audio: Tensor
    speaking: Tensor
    references: Tensor | None = None

    def in_right_file(self, outputs: Tensor) -> float:
        """The share of the one-talker time in which that talker's own output, of (output, 1, time), is the loudest."""
        return self.agreement(_frame_power(outputs[:, 0]).argmax(0))

    def agreement(self, labels: Tensor) -> float:
        """The same for a label in each frame. Each talker gets the one label that suits the whole best."""
        frames = min(len(labels), self.speaking.shape[1])
        alone = (self.speaking * (self.speaking.sum(0) == 1))[:, :frames].double()
        counts = (alone @ nn.functional.one_hot(labels[:frames]).double()).numpy()
        return float(counts[linear_sum_assignment(counts, maximize=True)].sum() / alone.sum())

    def diarization_error(self, turns: Sequence[Turn]) -> float:
        """The DER of pyannote.metrics (Bredin), as a share, with no collar and with the overlaps scored."""
        from pyannote.core import Annotation, Segment, Timeline
        from pyannote.metrics.diarization import DiarizationErrorRate

        truth, found = Annotation(), Annotation()
        for talker, speaks in enumerate(self.speaking):
            edges = nn.functional.pad(speaks.int(), (1, 1)).diff().nonzero() * FRAME / RATE
            for start, end in edges.view(-1, 2).tolist():
                truth[Segment(start, end), talker] = str(talker)
        for turn in turns:
            found[Segment(turn.start, turn.end), turn.talker] = turn.talker
        return DiarizationErrorRate()(truth, found, uem=Timeline([Segment(0, self.audio.shape[1] / RATE)]))


def dialogues(
    corpus: Corpus, count: int, seconds: float = 60, talkers: Sequence[int] = (2, 3, 4), rooms: bool = True
) -> Iterator[Conversation]:
    """Each number of talkers in turn, once dry and once in a room. A talker whose recordings run out repeats them."""
    for number in range(count):
        chance = random.Random(number)
        names = chance.sample(sorted(corpus), talkers[number // 2 % len(talkers)])
        voices = [torch.cat([_levelled(read_audio(file, RATE)[0][0]) for file in corpus[name]]) for name in names]
        dry = _take_turns(voices, seconds, chance)
        speaking = nn.functional.max_pool1d((_frame_power(dry) > _AUDIBLE).float(), 2 * _HOLD + 1, 1, _HOLD) > 0
        speaking &= _frame_power(dry) > 0
        heard = _in_a_room(dry, chance) if rooms and number % 2 else dry
        gains = torch.tensor([0.05 * 10 ** (-chance.uniform(0, _LEVELS) / 20) for _ in names])
        references = (heard * (gains * dry.norm(dim=1) / heard.norm(dim=1))[:, None])[:, None]
        yield Conversation(references.sum(0), speaking, references)


def meetings(root: Path) -> dict[str, Conversation]:
    """The clips of `conversations/`, with their labels."""
    found = {}
    for file in find_audio(root / "conversations"):
        audio = read_audio(file, RATE)[0]
        found[file.stem] = Conversation(audio, read_rttm(file.with_suffix(".rttm"), audio.shape[1] // FRAME))
    return found


def read_rttm(path: Path, frames: int) -> Tensor:
    """(talker, frame)."""
    speaking: dict[str, Tensor] = {}
    for fields in map(str.split, path.read_text(encoding="utf-8").splitlines()):
        start, length = (round(float(seconds) * RATE / FRAME) for seconds in fields[3:5])
        speaking.setdefault(fields[7], torch.zeros(frames, dtype=torch.bool))[start : start + length] = True
    return torch.stack(list(speaking.values()))


def _take_turns(voices: list[Tensor], seconds: float, chance: random.Random) -> Tensor:
    """(talker, time). Everyone has a turn before anyone has a second."""
    talkers, said = range(len(voices)), [0] * len(voices)
    turns: list[tuple[int, int, Tensor]] = []
    end = last_length = 0
    while end < seconds * RATE or len(turns) < len(voices):
        talker = len(turns) if len(turns) < len(voices) else chance.choice([n for n in talkers if n != turns[-1][0]])
        length = round(chance.uniform(*_TURN) * RATE)
        overlap = min(round(chance.uniform(*_OVERLAP) * RATE), length // 2, last_length // 2)
        start = end - overlap if chance.random() < _OVERLAPPED else end + round(chance.uniform(*_PAUSE) * RATE)
        fade = (torch.minimum(torch.arange(length), torch.arange(length).flip(0)) / _FADE).clamp(max=1)
        turns.append((talker, start, fade * loop(voices[talker], length, said[talker])))
        said[talker], end, last_length = said[talker] + length, start + length, length
    tracks = torch.zeros(len(voices), end)
    for talker, start, sound in turns:
        tracks[talker, start : start + len(sound)] += sound
    return tracks


def _in_a_room(tracks: Tensor, chance: random.Random) -> Tensor:
    """By the image method, which no training room comes from: T60 is 0.2 to 0.6 s, and talkers are 0.7 to 2 m away."""
    import pyroomacoustics

    size = [chance.uniform(5, 9), chance.uniform(5, 7), chance.uniform(2.5, 3.5)]
    absorption, order = pyroomacoustics.inverse_sabine(chance.uniform(0.2, 0.6), size)
    room = pyroomacoustics.ShoeBox(size, RATE, materials=pyroomacoustics.Material(absorption), max_order=order)
    microphone = np.array([size[0] / 2 + chance.uniform(-0.3, 0.3), size[1] / 2 + chance.uniform(-0.3, 0.3), 1.0])
    room.add_microphone(microphone)
    for _ in tracks:
        distance, angle = chance.uniform(0.7, 2.0), chance.uniform(0, 2 * np.pi)
        offset = np.array([distance * np.cos(angle), distance * np.sin(angle), chance.uniform(0.1, 0.7)])
        room.add_source(microphone + offset)
    room.compute_rir()
    heard = [fftconvolve(track, response)[: len(track)] for track, response in zip(tracks, room.rir[0], strict=True)]
    return torch.from_numpy(np.stack(heard)).float()


def _levelled(sound: Tensor) -> Tensor:
    return sound / sound.square().mean().sqrt()


def _frame_power(sounds: Tensor) -> Tensor:
    return sounds.unfold(-1, FRAME, FRAME).square().mean(-1)
