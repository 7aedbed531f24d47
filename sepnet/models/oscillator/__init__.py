"""Rouat and Pichevar, "Source Separation with One Ear: Proposition for an Anthropomorphic Approach"."""

from sepnet.models.oscillator.model import OscillatorNetwork

__all__ = ["OscillatorNetwork"]
