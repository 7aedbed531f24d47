"""From waveforms to representations and back."""

from sepnet.frontend.auditory import AuditorySpectrogram
from sepnet.frontend.cortical import RateFilters, ScaleFilters
from sepnet.frontend.filterbank import Filterbank
from sepnet.frontend.gammatone import Gammatone
from sepnet.frontend.maps import CochleotopicMap
from sepnet.frontend.onset import OnsetFilter
from sepnet.frontend.pitch import PitchGram
from sepnet.frontend.pulses import PulseConverter
from sepnet.frontend.spatial import SpatialFilter
from sepnet.frontend.stft import STFT
from sepnet.frontend.voices import VoiceTracker

__all__ = [
    "STFT",
    "AuditorySpectrogram",
    "CochleotopicMap",
    "Filterbank",
    "Gammatone",
    "OnsetFilter",
    "PitchGram",
    "PulseConverter",
    "RateFilters",
    "ScaleFilters",
    "SpatialFilter",
    "VoiceTracker",
]
