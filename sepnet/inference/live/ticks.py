"""Live time is counted in ticks, so that steps of whole samples do not drift at any rate."""

from fractions import Fraction

from sepnet.models.coherence.network import HOP

TICK = Fraction(str(HOP))  # seconds, a frame of the learned channels


def samples_in(ticks: int, sample_rate: int) -> int:
    return int(ticks * TICK * sample_rate)
