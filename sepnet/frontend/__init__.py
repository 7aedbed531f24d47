"""From waveforms to representations and back."""

from sepnet.frontend.filterbank import Filterbank
from sepnet.frontend.gammatone import Gammatone
from sepnet.frontend.stft import STFT

__all__ = ["STFT", "Filterbank", "Gammatone"]
