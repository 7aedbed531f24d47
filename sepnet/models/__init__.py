"""The methods. Each is a grouping step between a shared analysis and a shared resynthesis."""

from sepnet.models.base import Grouping, Model, Separation, Separator, View
from sepnet.models.binaural import BinauralNetwork
from sepnet.models.coherence import TemporalCoherence
from sepnet.models.conv_tasnet import ConvTasNet
from sepnet.models.fhmm import FactorialHMM
from sepnet.models.masknet import MaskNet
from sepnet.models.onsets import OnsetSegmenter
from sepnet.models.oracle import Oracle
from sepnet.models.oscillator import LearnedOscillators, OscillatorNetwork

# The only classes that a checkpoint may name.
MODELS: tuple[type[Model], ...] = (
    BinauralNetwork,
    ConvTasNet,
    FactorialHMM,
    LearnedOscillators,
    MaskNet,
    OnsetSegmenter,
    Oracle,
    OscillatorNetwork,
    TemporalCoherence,
)

__all__ = [
    "BinauralNetwork",
    "ConvTasNet",
    "FactorialHMM",
    "Grouping",
    "LearnedOscillators",
    "MaskNet",
    "Model",
    "OnsetSegmenter",
    "Oracle",
    "OscillatorNetwork",
    "Separation",
    "Separator",
    "TemporalCoherence",
    "View",
]
