"""Krishnan, Elhilali and Shamma, "Segregating Complex Sound Sources through Temporal Coherence"."""

from sepnet.kernels.coincidence import Coincidence
from sepnet.models.coherence.autoencoder import NonlinearPCA
from sepnet.models.coherence.learned import LearnedCoherence
from sepnet.models.coherence.model import TemporalCoherence

__all__ = ["Coincidence", "LearnedCoherence", "NonlinearPCA", "TemporalCoherence"]
