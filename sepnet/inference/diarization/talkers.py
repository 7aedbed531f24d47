"""Find a recording's talkers, by clustering and tracking in turn."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sepnet.inference.diarization.clustering import Groups, first_groups
from sepnet.inference.diarization.tracking import track
from sepnet.inference.diarization.voices import STEP_SECONDS, Voices
from sepnet.models.coherence.clip_grouping import MOST_TALKERS

_ROUNDS = 2  # of clustering and tracking, unless the count is still falling


class Talkers(NamedTuple):
    """A recording's talkers, and when each speaks.

    Attributes:
        groups: one for each talker.
        members: for each chunk, the chance that each step of each unit is each talker's, (unit, step, talker).
    """

    groups: Groups
    members: list[np.ndarray]


def find_talkers(chunks: Sequence[Voices], same_voice: float) -> Talkers | None:
    """None if nobody speaks. `same_voice` is the cosine above which two long stretches are one talker's."""
    groups = first_groups(chunks)
    if groups is None:
        return None
    members: list[np.ndarray] = []
    rounds = 0
    while True:
        owners = groups.agglomerate(MOST_TALKERS, same_voice if rounds else None)
        if rounds >= _ROUNDS and owners.max() + 1 == len(groups):
            return Talkers(groups, members)
        groups = groups.merged(owners)
        usual_length = STEP_SECONDS * groups.usual_length
        members = [track(voices, groups.centres, usual_length).astype(np.float32) for voices in chunks]
        groups, rounds = Groups.of(chunks, members), rounds + 1
