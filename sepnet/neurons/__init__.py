"""Layers of spiking neurons. Each takes and returns its state."""

from sepnet.kernels.integrate_and_fire import NeuronState
from sepnet.neurons.integrate_and_fire import IntegrateAndFire
from sepnet.kernels.competition import ContestState
from sepnet.kernels.jeffress import ChainState
from sepnet.neurons.pulsed import CompetitiveNetwork, JeffressChain, PulsedNeurons
from sepnet.kernels.oscillators import Dynamics, Firing, OscillatorState
from sepnet.kernels.surrogate import heaviside
from sepnet.neurons.oscillators import OscillatorClique, OscillatorGrid

__all__ = [
    "Dynamics",
    "Firing",
    "ChainState",
    "ContestState",
    "CompetitiveNetwork",
    "JeffressChain",
    "PulsedNeurons",
    "IntegrateAndFire",
    "NeuronState",
    "OscillatorClique",
    "OscillatorGrid",
    "OscillatorState",
    "heaviside",
]
