"""What the segmenter returns, and what it carries from one piece of sound to the next."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sepnet.models.onsets.boundaries import Segment
from sepnet.models.onsets.circuit import CircuitState
from sepnet.neurons import NeuronState


class SpikeMaps(NamedTuple):
    """The onset and the offset map, each (batch, band, step)."""

    onsets: Tensor
    offsets: Tensor

    def then(self, later: "SpikeMaps") -> "SpikeMaps":
        return SpikeMaps(torch.cat([self.onsets, later.onsets], -1), torch.cat([self.offsets, later.offsets], -1))


class StreamState(NamedTuple):
    """Between calls of `feed`: the sound still needed, the recent peak level, and the two layers."""

    audio: Tensor
    peak: Tensor
    onset_layer: NeuronState | None = None
    offset_layer: NeuronState | None = None


class LearnedState(StreamState):
    """With the circuit's state beside it, and not as a fifth field, so that it unpacks as any other."""

    circuit: CircuitState | None = None

    def with_circuit(self, circuit: CircuitState | None) -> "LearnedState":
        self.circuit = circuit
        return self

    def _replace(self, **changes: Any) -> "LearnedState":  # type: ignore[misc,override]
        return LearnedState(**self._asdict() | changes).with_circuit(self.circuit)


@dataclass
class Segmentation:
    """For each item: its `boundaries` in seconds, corrected for the filters' delay, and its `segments`."""

    maps: SpikeMaps
    boundaries: list[Tensor]
    segments: list[list[Segment]]
