"""Who speaks now: the clustering and tracking of whole recordings, on a summary of all that went before.

Each call clusters the summary and the newest speech of each unit anew, and tracks the recent steps, which are the 64 ms
of a voiceprint. Older speech joins the summary, which keeps more groups than talkers, so that a wrong join can be
taken back.
"""

import logging

import numpy as np

from sepnet.inference.diarization.allocation import Allocation, WantedVoice, allocate
from sepnet.inference.diarization.clustering import Groups, unit_length
from sepnet.inference.diarization.tracking import track
from sepnet.inference.diarization.voices import STEP_SECONDS, Voices, doubtful_talkers
from sepnet.inference.permutation_alignment import cheapest_assignment
from sepnet.models.coherence import LearnedCoherence
from sepnet.models.coherence.clip_grouping import MOST_TALKERS

_LOG = logging.getLogger("sepnet")
RECENT = 40  # steps that are tracked, 2.6 s
_OPEN, _BLOCK = 12, 20  # steps; the newest stay out of the summary, and the others join it a block at a time
_KEPT = 16  # groups in the summary
_HEAVIEST = 10.0  # seconds in one; were they to grow for hours, a newcomer would always be the cheapest to join
_LEAST_SPEECH = 0.05  # seconds in a group
# Each later output costs a talker so many seconds of matching speech, and a sure talker `_SURER` more. So talkers fill
# the first outputs, doubtful sounds such as engines come last, and whoever has held an output for long keeps it.
_FURTHER, _SURER = 0.5, 2.0


class Tracker:
    """The last of the `outputs` holds the background while no talker needs it."""

    def __init__(self, model: LearnedCoherence, outputs: int) -> None:
        voiceprint = model.channels.voiceprint
        self.output_count, self.streams = outputs, model.streams
        self.model, self.same_voice = model, voiceprint.same_voice
        self.wanted = WantedVoice.of(model)
        self.summary = Groups(np.zeros((0, voiceprint.size)), np.zeros(0), np.zeros((0, 0)))
        self.summarised = 0  # steps
        self.told: set[str] = set()
        self.held = np.zeros((self.streams, voiceprint.size))  # the voiceprint of what each output last held

    def __call__(self, voices: Voices, start: int) -> tuple[np.ndarray, Allocation] | None:
        """Whose each step of each unit is, (unit, step, talker), and their outputs; None until somebody speaks.

        `start` is the number of the first step of the `voices`.
        """
        self.wanted = WantedVoice.of(self.model)  # a voice may be remembered while the stream runs
        units, steps = voices.power.shape
        age = np.arange(steps)[::-1, None]
        is_new = age < start + steps - self.summarised
        is_settled = is_new & (age >= _OPEN)
        # In two parts, so that a turn which has just begun is not lost in the one before it.
        newest = [np.eye(units)[:, None] * part for part in (is_settled, is_new & ~is_settled)]
        groups = self.summary.followed_by(_groups(voices, np.concatenate(newest, -1)))
        if not len(groups):
            return None
        apart = self.wanted.tells_apart if self.wanted else None  # it decides sooner than a few seconds of speech can
        talkers = groups.merged(groups.agglomerate(MOST_TALKERS, self.same_voice, apart))
        members = track(voices, talkers.centres, STEP_SECONDS * talkers.usual_length)
        if is_new.sum() >= _OPEN + _BLOCK:
            self._summarise(_groups(voices, members * is_settled))
            self.summarised = start + steps - _OPEN
        return members, self._allocate(talkers, doubtful_talkers([voices], [members]))

    def _summarise(self, groups: Groups) -> None:
        if len(groups):
            summary = self.summary.followed_by(groups)
            summary = summary.merged(summary.agglomerate(_KEPT))
            self.summary = summary.weighted_sums(np.diag(_HEAVIEST / summary.seconds.clip(min=_HEAVIEST)))

    def _allocate(self, talkers: Groups, are_doubtful: np.ndarray) -> Allocation:
        """A party is the talkers who must share an output, as in a whole recording. The parties are assigned by

        cost(party, output) = output * cost_per_output(party) - the party's seconds of speech like the output's last
        """
        parties, numbers = self._parties(talkers), np.arange(self.streams)
        prints = np.eye(self.streams)[parties].T @ talkers.prints  # (party, size)
        cost_per_output = _FURTHER * np.isin(numbers, parties) + _SURER * np.isin(numbers, parties[~are_doubtful])
        costs = cost_per_output[:, None] * numbers - prints @ self.held.T / talkers.usual_length
        if self.wanted:
            costs[0, 1:] = np.inf
        outputs = np.array(cheapest_assignment(costs.tolist()))[parties]
        self.held[outputs] = unit_length(prints)[parties]
        last = self.output_count - 1
        return Allocation(self.output_count, outputs, last if self.wanted or last not in outputs else None)

    def _parties(self, talkers: Groups) -> np.ndarray:
        """Each talker's, numbered by arrival; the first is the wanted voice's."""
        allocation = allocate(talkers, np.arange(len(talkers)), self.streams, False, self.wanted)
        state = "holds the most alike" if 0 in allocation.outputs else "is silent until it comes"
        if allocation.has_voice is False and self.summarised and state not in self.told:
            self.told.add(state)
            _LOG.warning("sepnet: the wanted voice has not been found; the first output %s", state)
        return allocation.outputs


def _groups(voices: Voices, members: np.ndarray) -> Groups:
    """Those of the `members`, (unit, step, group), that hold any speech."""
    groups = Groups.of([voices], [members])
    return groups.weighted_sums(np.eye(len(groups))[groups.seconds > _LEAST_SPEECH])
