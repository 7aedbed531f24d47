"""Iwasa et al., "Separation and Recognition of Multiple Sound Source Using Pulsed Neuron Model"."""

from sepnet.models.binaural.model import BinauralNetwork

__all__ = ["BinauralNetwork"]
