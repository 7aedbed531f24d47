"""The path that training takes, which hears each clip once and then runs only what learns."""

from torch import Tensor, nn

from sepnet.frontend.onset import filter_each
from sepnet.models.onsets import background_gate as background_gate
from sepnet.models.onsets.circuit import FRAME, frames_of
from sepnet.models.onsets.network import BLOCK, OnsetNetwork
from sepnet.models.onsets.results import SpikeMaps
from sepnet.runtime.precision import full_precision


class TrainableOnsets(OnsetNetwork):
    @full_precision
    def frames(self, audio: Tensor) -> Tensor:
        """What the circuit hears of whole clips, for training: (batch, channel, time) -> (batch, band, frame)."""
        audio = nn.functional.pad(audio.to(self.gains.dtype), (0, -audio.shape[-1] % (BLOCK * self.bank.hop_length)))
        blocks = filter_each(self.envelopes(audio), self.smoother).clamp(min=0).unflatten(-1, (-1, BLOCK))
        peaks = self._peaks(nn.functional.pad(blocks.amax((1, 3)), (1, 0)))
        return frames_of(self._log_levels(blocks, peaks[:, None, :, None]).flatten(2))

    @full_precision
    def spikes_of(self, frames: Tensor) -> SpikeMaps:
        """The maps that `feed` would give, from the `frames`. The circuit and both layers get a gradient."""
        assert self.circuit is not None
        currents = nn.functional.pad(self.least_input * self.circuit.by_frame(frames.to(self.gains.dtype))[0], (1, -1))
        # Steps before bands in memory, as the layers want them.
        rising, falling = (own.mT.repeat_interleave(FRAME, 1).mT for own in currents.unbind(1))
        return SpikeMaps(self.onset_layer(rising)[0], self.offset_layer(falling)[0])
