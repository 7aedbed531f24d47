"""The methods. Each is a grouping step between a shared analysis and a shared resynthesis."""

from sepnet.models.base import Grouping, Model, Separation, Separator, View
from sepnet.models.coherence import TemporalCoherence
from sepnet.models.fhmm import FactorialHMM
from sepnet.models.oracle import Oracle

# The only classes that a checkpoint may name.
MODELS: tuple[type[Model], ...] = (FactorialHMM, Oracle, TemporalCoherence)

__all__ = [
    "FactorialHMM",
    "Grouping",
    "Model",
    "Oracle",
    "Separation",
    "Separator",
    "TemporalCoherence",
    "View",
]
