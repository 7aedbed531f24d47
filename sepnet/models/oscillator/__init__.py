"""The two-layer oscillator network of Pichevar and Rouat."""

from sepnet.models.oscillator.model import OscillatorNetwork

__all__ = ["OscillatorNetwork"]
