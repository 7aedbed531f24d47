"""Rouat and Pichevar, "Source Separation with One Ear: Proposition for an Anthropomorphic Approach"."""

from sepnet.models.oscillator.binding import Binding, PhaseBinder
from sepnet.models.oscillator.learned import LearnedOscillators
from sepnet.models.oscillator.model import OscillatorNetwork

__all__ = ["Binding", "LearnedOscillators", "OscillatorNetwork", "PhaseBinder"]
