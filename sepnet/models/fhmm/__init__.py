"""The factorial-max HMM of Roweis, "One Microphone Source Separation"."""

from sepnet.models.fhmm.chain import Chain, Statistics
from sepnet.models.fhmm.features import LogSpectra
from sepnet.models.fhmm.model import FactorialHMM

__all__ = ["Chain", "FactorialHMM", "LogSpectra", "Statistics"]
