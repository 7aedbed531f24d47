"""Smith, "Onset-based Sound Segmentation"."""

from sepnet.models.onsets.boundaries import Segment, Tally
from sepnet.models.onsets.model import OnsetSegmenter
from sepnet.models.onsets.results import Segmentation, SpikeMaps, StreamState

__all__ = ["OnsetSegmenter", "Segment", "Segmentation", "SpikeMaps", "StreamState", "Tally"]
