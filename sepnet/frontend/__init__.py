"""From waveforms to representations and back."""

from sepnet.frontend.auditory import AuditorySpectrogram
from sepnet.frontend.cortical import RateFilters, ScaleFilters
from sepnet.frontend.filterbank import Filterbank
from sepnet.frontend.gammatone import Gammatone
from sepnet.frontend.pitch import PitchGram
from sepnet.frontend.stft import STFT

__all__ = [
    "STFT",
    "AuditorySpectrogram",
    "Filterbank",
    "Gammatone",
    "PitchGram",
    "RateFilters",
    "ScaleFilters",
]
