"""Which output each talker goes to: a wanted voice first, then the others from the lowest up, then the background."""

from dataclasses import dataclass
from string import ascii_lowercase
from typing import NamedTuple, Self

import numpy as np

from sepnet.inference.diarization.clustering import Groups, unit_length
from sepnet.models.coherence import LearnedCoherence

_CLEARLY_UNLIKE = 0.3  # by which two cosines with the wanted voice differ


@dataclass
class Allocation:
    """Where the talkers and the background go.

    Attributes:
        count: of the outputs.
        outputs: each talker's output, (talker,). Talkers share one only where there are too few.
        background: the output of the background; None leaves it with whoever speaks.
        has_voice: whether the wanted voice is among the talkers; None if none is wanted.
    """

    count: int
    outputs: np.ndarray
    background: int | None
    has_voice: bool | None = None

    @property
    def silent(self) -> list[int]:
        return [output for output in range(self.count) if output not in self.outputs and output != self.background]

    def name(self, talker: int) -> str:
        """After the talker's file, with a letter if others share it."""
        mates = np.flatnonzero(self.outputs == self.outputs[talker]).tolist()
        letter = ascii_lowercase[mates.index(talker)] if len(mates) > 1 else ""
        return f"source_{self.outputs[talker] + 1}{letter}"


class WantedVoice(NamedTuple):
    """The voice that the model remembers.

    Attributes:
        voiceprint: of unit length.
        least: the cosine with it above which a talker is that voice.
    """

    voiceprint: np.ndarray
    least: float

    @classmethod
    def of(cls, model: LearnedCoherence) -> Self | None:
        voiceprint = unit_length(model.memory.cpu().double().numpy())
        return cls(voiceprint, model.channels.voiceprint.remembered_voice) if voiceprint.any() else None

    def tells_apart(self, centres: np.ndarray) -> np.ndarray:
        """For each two voiceprints, whether one is this voice and the other clearly is not."""
        likeness = centres @ self.voiceprint
        differ = (likeness > self.least)[:, None] & (likeness < likeness[:, None] - _CLEARLY_UNLIKE)
        return differ | differ.T


def allocate(
    talkers: Groups, heights: np.ndarray, streams: int | None, has_background: bool, wanted: WantedVoice | None = None
) -> Allocation:
    """`heights` orders the talkers, and `streams` is None for as many as are needed."""
    if wanted:
        return _allocate_around(wanted, talkers, heights, streams, has_background)
    outputs = _outputs(talkers, heights, streams or len(talkers))
    used = int(outputs.max()) + 1
    count = streams or used + has_background
    return Allocation(count, outputs, used if has_background and used < count else None)


def _allocate_around(
    wanted: WantedVoice, talkers: Groups, heights: np.ndarray, streams: int | None, has_background: bool
) -> Allocation:
    """The first output is the most alike talker's alone, if that is the wanted voice or no output can be spared."""
    likeness = talkers.centres @ wanted.voiceprint
    is_wanted = bool(likeness.max() > wanted.least)
    can_be_silent = streams is None or len(talkers) < streams
    first = likeness.argmax() if is_wanted or not can_be_silent else None
    others = np.arange(len(talkers)) != first
    outputs = np.zeros(len(talkers), int)
    if others.any():
        rest = talkers.weighted_sums(np.eye(len(talkers))[others])
        outputs[others] = 1 + _outputs(rest, heights[others], streams - 1 if streams else len(rest))
    used = int(outputs.max()) + 1
    count = streams or used + has_background
    return Allocation(count, outputs, min(used, count - 1) if has_background else None, is_wanted)


def _outputs(talkers: Groups, heights: np.ndarray, most: int) -> np.ndarray:
    """The most alike share an output, since they are the likeliest to be one person after all."""
    owners = talkers.agglomerate(most)
    mean_heights = np.bincount(owners, heights * talkers.seconds) / (np.bincount(owners, talkers.seconds) + 1e-30)
    return mean_heights.argsort(kind="stable").argsort()[owners]
