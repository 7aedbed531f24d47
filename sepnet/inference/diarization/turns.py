"""Who speaks when."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from sepnet.inference.diarization.voices import STEP_SECONDS, Voices

_SMOOTHING = 5  # steps
_UNDERTONE = 0.01  # of the loudest talker's power; in an overlap, a fainter one has only leaked
_SILENCE = 1e-4  # of the chunk's mean power
_PAUSE, _SHORTEST = 0.5, 0.15  # seconds; a shorter pause does not end a turn, and a shorter sound is none


class Turn(NamedTuple):
    """One talker's speech from `start` to `end`, in seconds.

    Attributes:
        talker: such as `source_1`, or `source_2a` and `source_2b` for two who share an output.
        source: the number of that output, from 0.
    """

    start: float
    end: float
    talker: str
    source: int


class Span(NamedTuple):
    """A turn whose talker has only a number yet."""

    start: float
    end: float
    talker: int


def speaking(voices: Voices, members: np.ndarray) -> np.ndarray:
    """Whether each talker speaks in each step of a chunk, (step, talker), given the `members`, (unit, step, talker)."""
    power = uniform_filter1d((members * voices.power[..., None]).sum(0), _SMOOTHING, axis=0)
    loudest = power.max(1, keepdims=True)
    is_heard = (voices.p_silence[:, None] < 0.5) & (loudest > _SILENCE * loudest.mean())
    joins_in = (voices.p_overlap[:, None] > 0.5) & (power > _UNDERTONE * loudest)
    return is_heard & ((power == loudest) | joins_in)


def find_spans(chunks: Iterable[np.ndarray], starts: list[float], overlap: float, duration: float) -> list[Span]:
    """From each chunk's `speaking`. The chunks begin at `starts`, and hand over in the middle of each overlap."""
    edges = [0.0, *(start + overlap / 2 for start in starts[1:]), duration]
    spans: list[Span] = []
    for steps, start, first, last in zip(chunks, starts, edges, edges[1:], strict=False):
        times = (start + STEP_SECONDS * (np.arange(len(steps) + 1) - 0.5)).clip(first, last)
        for talker, own in enumerate(steps.T):
            changes = times[np.flatnonzero(np.diff(own, prepend=False, append=False))].reshape(-1, 2)
            spans += [Span(begin, end, talker) for begin, end in changes.tolist() if end > begin]

    turns: list[Span] = []
    for span in sorted(spans, key=lambda span: (span.talker, span.start)):
        if turns and turns[-1].talker == span.talker and span.start - turns[-1].end < _PAUSE:
            turns[-1] = turns[-1]._replace(end=span.end)
        else:
            turns.append(span)
    return sorted(turn for turn in turns if turn.end - turn.start >= _SHORTEST)
