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
_SWITCH = 1e-3  # likelier than in a file, where later speech shows in hindsight where a turn began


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

    def __call__(
        self, voices: Voices, start: int, given: np.ndarray | None = None
    ) -> tuple[np.ndarray, Allocation] | None:
        """Whose each step of each unit is, (unit, step, talker), and their outputs; None until somebody speaks.

        Args:
            start: the number of the first step of the `voices`.
            given: the share of each unit's speech that each output has had already, (unit, step, output).
        """
        self.wanted = WantedVoice.of(self.model)  # a voice may be remembered while the stream runs
        units, steps = voices.power.shape
        age = np.arange(steps)[::-1, None]
        is_new = age < start + steps - self.summarised
        is_settled = is_new & (age >= _OPEN)
        # In two parts, so that a turn which has just begun is not lost in the one before it.
        newest = [np.eye(units)[:, None] * part for part in (is_settled, is_new & ~is_settled)]
        # A likely overlap parts two voices at once. If it was an echo, the next steps mend that; the summary cannot.
        groups = self.summary.followed_by(_groups(voices, np.concatenate(newest, -1), only_sure=False))
        if not len(groups):
            return None
        apart = self.wanted.tells_apart if self.wanted else None  # it decides sooner than a few seconds of speech can
        talkers = groups.merged(groups.agglomerate(MOST_TALKERS, self.same_voice, apart))
        members = track(voices, talkers.centres, STEP_SECONDS * talkers.usual_length, _SWITCH)
        if is_new.sum() >= _OPEN + _BLOCK:
            self._summarise(_groups(voices, members * is_settled))
            self.summarised = start + steps - _OPEN
        given = np.zeros((units, steps, self.streams)) if given is None else given[..., : self.streams]
        seconds_given = STEP_SECONDS * np.einsum("ust,us,uso->to", members, voices.presence, given)
        return members, self._allocate(talkers, doubtful_talkers([voices], [members]), seconds_given)

    def _summarise(self, groups: Groups) -> None:
        if len(groups):
            summary = self.summary.followed_by(groups)
            summary = summary.merged(summary.agglomerate(_KEPT))
            self.summary = summary.weighted_sums(np.diag(_HEAVIEST / summary.seconds.clip(min=_HEAVIEST)))

    def _allocate(self, talkers: Groups, are_doubtful: np.ndarray, seconds_given: np.ndarray) -> Allocation:
        """A party is the talkers who must share an output, as in a whole recording. The parties are assigned by

        cost(party, output) = output * cost_per_output(party) - the party's seconds of speech like the output's last
                                                              - its seconds of recent speech that the output has had

        The last term holds two like voices in place before their voiceprints can. `seconds_given` is (talker, output).
        """
        parties, numbers = self._parties(talkers), np.arange(self.streams)
        in_party = np.eye(self.streams)[parties].T  # (party, talker)
        prints = in_party @ talkers.prints
        cost_per_output = _FURTHER * np.isin(numbers, parties) + _SURER * np.isin(numbers, parties[~are_doubtful])
        costs = cost_per_output[:, None] * numbers - prints @ self.held.T / talkers.usual_length
        costs -= in_party @ seconds_given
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


def _groups(voices: Voices, members: np.ndarray, only_sure: bool = True) -> Groups:
    """Those of the `members`, (unit, step, group), that hold any speech."""
    groups = Groups.of([voices], [members], only_sure)
    return groups.weighted_sums(np.eye(len(groups))[groups.seconds > _LEAST_SPEECH])
