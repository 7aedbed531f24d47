"""What the fit to one chunk leaves for the grouping over the whole recording."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d

from sepnet.models.coherence.network import HOP
from sepnet.models.coherence.stream_order import is_doubtful
from sepnet.models.coherence.voiceprint import STEP

STEP_SECONDS = HOP * STEP
_SYLLABLE, _PHRASE = 5, 25  # steps
_PAUSE = 0.03  # of a phrase's power; a fainter syllable is a breath, or the room
_LEAK = 0.15  # a unit with less than this share of a syllable's power holds mostly what has leaked from the others


class Voices(NamedTuple):
    """One chunk's units, a step at a time.

    Attributes:
        prints: (unit, step, size); the sum over any steps points to their voiceprint.
        power: of each unit's speech, at the recording's own level, (unit, step).
        weighted_log_odds: the sum of each cell's power times its log odds of being speech, (unit, step).
        pitches: how much of that speech is at each pitch, (unit, step, pitch).
        p_count: the chances that none, one, and more than one talker speak, (step, 3).
        energies: of the chunk's background and of the whole chunk, (2,).
    """

    prints: np.ndarray
    power: np.ndarray
    weighted_log_odds: np.ndarray
    pitches: np.ndarray
    p_count: np.ndarray
    energies: np.ndarray

    @property
    def p_silence(self) -> np.ndarray:
        return self.p_count[:, 0]

    @property
    def p_single(self) -> np.ndarray:
        return self.p_count[:, 1]

    @property
    def p_overlap(self) -> np.ndarray:
        return self.p_count[:, 2]

    @property
    def presence(self) -> np.ndarray:
        """How surely each unit holds a voice of its own, from 0 to 1: (unit, step)."""
        power = uniform_filter1d(self.power, _SYLLABLE, axis=1).clip(min=0)
        whole = power.sum(0)
        shares = power / (whole + np.finfo(float).tiny)
        is_audible = whole / (whole + _PAUSE * uniform_filter1d(whole, _PHRASE).clip(min=0) + np.finfo(float).tiny)
        return (1 - self.p_silence) * is_audible * shares**2 / (shares**2 + _LEAK**2)


class Shares(NamedTuple):
    """One chunk's cells, in half precision.

    Attributes:
        units: each unit's share, (frame, unit, band).
        speech: the share that is speech, (frame, band).
    """

    units: np.ndarray
    speech: np.ndarray


def doubtful_talkers(chunks: Iterable[Voices], members: Iterable[np.ndarray]) -> np.ndarray:
    """Which talkers' sound is far less surely speech than another's. `members` are (unit, step, talker)."""
    log_odds = power = np.zeros(())
    for voices, own in zip(chunks, members, strict=True):
        log_odds = log_odds + np.tensordot(voices.weighted_log_odds, own)
        power = power + np.tensordot(voices.power, own)
    return is_doubtful(torch.from_numpy(log_odds / (power + np.finfo(float).tiny))).numpy()
