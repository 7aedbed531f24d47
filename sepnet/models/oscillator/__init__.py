"""The two-layer oscillator network of Rouat and Pichevar."""

from sepnet.models.oscillator.model import OscillatorNetwork

__all__ = ["OscillatorNetwork"]
