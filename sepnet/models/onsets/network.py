"""From bands to spikes: the steps that every use of the onset model shares."""

import math

import torch
from torch import Tensor

from sepnet.frontend import Gammatone, OnsetFilter
from sepnet.frontend.onset import compress, filter_each
from sepnet.models.base import Model
from sepnet.models.onsets import background_gate as background_gate
from sepnet.models.onsets.boundaries import BAND_POOL
from sepnet.models.onsets.circuit import SpikingCircuit
from sepnet.neurons import IntegrateAndFire

BLOCK = 50 * BAND_POOL  # steps that are measured against one peak
PEAK_MEMORY = 10.0  # seconds


class OnsetNetwork(Model):
    """The stages of an `OnsetSegmenter`, which builds them."""

    bank: Gammatone
    smoother: Tensor
    filter: OnsetFilter
    gains: Tensor
    circuit: SpikingCircuit | None
    onset_layer: IntegrateAndFire
    offset_layer: IntegrateAndFire
    compression: str
    knee: float
    least_input: float
    step: float

    def envelopes(self, audio: Tensor) -> Tensor:
        """The rectified bands, averaged over each step and over the channels: (batch, band, step)."""
        return self.bank(audio).abs().unflatten(-1, (-1, self.bank.hop_length)).mean((1, -1))

    def signals(self, envelopes: Tensor, peak: Tensor, least: Tensor | float = 0.0) -> tuple[Tensor, Tensor, Tensor]:
        """The compressed onset and offset signals, and the recent peak, to which their scale is tied.

        Args:
            envelopes: (batch, ..., band, step), with any successive blocks in the middle.
            peak: that of the block before, (batch, 1, 1).
            least: a floor under the blocks' own peaks, (batch, block).
        """
        smooth, peaks = self._smoothed(envelopes, peak, least)
        if self.compression == "after":
            change = self.filter(smooth / (self.knee * peaks + 1e-30)).view_as(envelopes)
            return self.gains * compress(change), self.gains * compress(-change), peaks[:, -1]
        change = self.gains * self.filter(self._log_levels(smooth, peaks)).view_as(envelopes)
        return change.relu(), (-change).relu(), peaks[:, -1]

    def _smoothed(self, envelopes: Tensor, peak: Tensor, least: Tensor | float) -> tuple[Tensor, Tensor]:
        """(batch, block, band, step), and the recent peak at each block, (batch, block, 1, 1)."""
        smooth = filter_each(envelopes.reshape(len(envelopes), -1, *envelopes.shape[-2:]), self.smoother).clamp(min=0)
        own = torch.cat([peak.expand(len(smooth), 1, 1)[:, 0], smooth.detach().amax((2, 3)).clamp(min=least)], 1)
        return smooth, self._peaks(own)[..., None, None]

    def _peaks(self, own: Tensor) -> Tensor:
        """peak_k = max(own_k, fade peak_(k-1)) for all blocks at once: (batch, 1 + block) -> (batch, block)."""
        index = torch.arange(own.shape[1], device=own.device)
        age = index[1:, None] - index
        fade = math.exp(-BLOCK * self.step / PEAK_MEMORY)  # what is left of a peak after one block
        return (own[:, None] * (age >= 0) * fade ** age.clamp(min=0)).amax(-1)

    def _log_levels(self, smooth: Tensor, peak: Tensor) -> Tensor:
        return torch.log1p(smooth / (self.knee * peak + 1e-30))
