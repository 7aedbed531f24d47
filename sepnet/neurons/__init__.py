"""Layers of spiking neurons. Each takes and returns its state."""

from sepnet.kernels.competition import ContestState
from sepnet.kernels.integrate_and_fire import NeuronState
from sepnet.kernels.jeffress import ChainState
from sepnet.kernels.oscillators import Dynamics, Firing, OscillatorState
from sepnet.kernels.surrogate import heaviside
from sepnet.neurons.integrate_and_fire import IntegrateAndFire
from sepnet.neurons.oscillators import OscillatorClique, OscillatorGrid
from sepnet.neurons.pulsed import CompetitiveNetwork, JeffressChain, PulsedNeurons

__all__ = [
    "ChainState",
    "CompetitiveNetwork",
    "ContestState",
    "Dynamics",
    "Firing",
    "IntegrateAndFire",
    "JeffressChain",
    "NeuronState",
    "OscillatorClique",
    "OscillatorGrid",
    "OscillatorState",
    "PulsedNeurons",
    "heaviside",
]
