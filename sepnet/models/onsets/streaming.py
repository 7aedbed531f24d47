"""Spikes from sound that comes a piece at a time."""

import torch
from torch import Tensor, nn

from sepnet.kernels.blocks import is_accelerator, items_at_once
from sepnet.models.onsets import background_gate as background_gate
from sepnet.models.onsets.boundaries import BAND_POOL
from sepnet.models.onsets.network import BLOCK, OnsetNetwork
from sepnet.models.onsets.results import LearnedState, SpikeMaps, StreamState
from sepnet.runtime.compiling import eager
from sepnet.runtime.precision import full_precision
from sepnet.validation.errors import require

_ROUNDING = 1e-3  # of the largest sample in a block, the least that the peak is taken to be


class StreamingOnsets(OnsetNetwork):
    """The network with a memory of the sound before each block.

    Attributes:
        history: the steps that the filters need before a block.
        delay: of the spikes, in seconds.
        window: the steps over which they are counted.
    """

    history: int
    delay: float
    window: int

    @eager
    @full_precision
    def feed(
        self, audio: Tensor, state: StreamState | None = None, last: bool = False
    ) -> tuple[SpikeMaps, StreamState]:
        """The spikes that this piece of sound completes. However it is cut, they are the same.

        Sound is processed in blocks of half a second; `last` also releases the unfinished one.
        """
        audio = self.checked(audio)
        require(audio.isfinite().all(), "the input holds NaN or infinite samples")
        hop, audio = self.bank.hop_length, audio.to(self.gains.dtype)
        state = state or StreamState(
            audio.new_zeros(*audio.shape[:2], self.history * hop), audio.new_zeros(len(audio), 1, 1)
        )
        waiting, size, stride = torch.cat([state.audio, audio], -1), (self.history + BLOCK) * hop, BLOCK * hop
        at_once = items_at_once(waiting[..., 0].numel() * len(self.gains) * size, waiting, len(audio))
        parts = [SpikeMaps(*audio.new_zeros(2, len(audio), len(self.gains), 0))]
        while (ready := waiting.shape[-1] // hop - self.history) >= (1 if last else BLOCK):
            steps = min(
                ready if last else ready // BLOCK * BLOCK, BLOCK * (at_once if is_accelerator(audio.device) else 1)
            )
            span = size + (-(-steps // BLOCK) - 1) * stride
            blocks = nn.functional.pad(waiting[..., :span], (0, max(0, span - waiting.shape[-1]))).unfold(
                -1, size, stride
            )
            blocks = blocks.transpose(1, 2)  # (batch, block, channel, time)
            envelopes = self.envelopes(blocks.flatten(0, 1)).unflatten(0, blocks.shape[:2])
            # A sound at a block's very end is not in the envelopes yet, but the FFT's rounding of it is.
            maps, state = self._fire(envelopes, _ROUNDING * blocks.detach().abs().amax((2, 3)), steps, state)
            parts.append(maps)
            waiting = waiting[..., steps * hop :]
        return SpikeMaps(*(torch.cat(maps, -1) for maps in zip(*parts, strict=True))), state._replace(audio=waiting)

    @full_precision
    def flush(self, state: StreamState) -> SpikeMaps:
        """The spikes still under way after the `last` piece, because of the filters' delay.

        Each band keeps its last level, since silence would make the end of the recording a click.
        """
        envelopes = self.envelopes(state.audio[..., : self.history * self.bank.hop_length])
        steps = round(self.delay / self.step) + self.window
        held = envelopes[..., -BAND_POOL:].mean(-1, keepdim=True).expand(-1, -1, steps)
        return self._fire(torch.cat([envelopes, held], -1)[:, None], 0.0, steps, state)[0]

    def _fire(
        self, envelopes: Tensor, least: Tensor | float, steps: int, state: StreamState
    ) -> tuple[SpikeMaps, StreamState]:
        """Both layers, over `steps` of successive blocks, (batch, block, band, step), that each begin with its history.

        `least`, (batch, block), is a floor under their peaks.
        """
        circuit_state = getattr(state, "circuit", None)

        def in_a_row(signal: Tensor) -> Tensor:
            return signal[..., self.history :].transpose(1, 2).flatten(2)[..., :steps]

        if self.circuit is None:
            *signals, peak = self.signals(envelopes, state.peak, least)
            rising, falling = map(in_a_row, signals)
        else:
            smooth, peaks = self._smoothed(envelopes, state.peak, least)
            currents, circuit_state = self.circuit(in_a_row(self._log_levels(smooth, peaks)), circuit_state)
            (rising, falling), peak = (self.least_input * currents).unbind(1), peaks[:, -1]
        onsets, onset_state = self.onset_layer(rising, state.onset_layer)
        offsets, offset_state = self.offset_layer(falling, state.offset_layer)
        state = StreamState(state.audio, peak, onset_state, offset_state)
        return SpikeMaps(onsets, offsets), LearnedState(*state).with_circuit(circuit_state) if self.circuit else state
