"""The learned channels over a window that slides, at the cost of its newest frames alone.

The network runs on the last few tenths of a second. Each of its layers remembers what it was given before them: a
convolution its last frames, and an attention its keys and values, as in Transformer-XL (Dai et al.).
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from sepnet.models.coherence.cells import Cells
from sepnet.models.coherence.grid import GridBlock
from sepnet.models.coherence.learned_channels import LearnedChannels
from sepnet.models.coherence.network import PitchConvolution
from sepnet.models.coherence.voiceprint import STEP
from sepnet.models.layers import AtHalfRate, AttentionBlock, ConvolutionBlock
from sepnet.runtime.packing import frozen_copy

_POOLED = 4  # frames in one of the trunk's slowest; the fresh frames must begin on such a one
_REVISED = 16  # frames that are worked out again, now that more of their future is known
_REVISED_STEPS, _RUN_UP = 6, 5  # the same for the voiceprint, and the steps before those that it hears too
_SAME_UNIT = 0.95  # cosine


@dataclass
class _Position:
    """The first frame of the window and the first that is worked out anew, counted from the start of the sound."""

    window: int = 0
    fresh: int = 0


class _Past:
    """The values at one place in the network, (batch, frame, ...), for one in every `stride` frames."""

    def __init__(self, position: _Position, stride: int = 1, reach: int | None = None) -> None:
        self.position, self.stride, self.reach = position, stride, reach
        self.values: Tensor | None = None
        self.start = 0

    def before(self, fresh: Tensor) -> Tensor:
        """The `fresh` values, after those that came before them in the window, or the last `reach` of those."""
        stop = self.position.fresh // self.stride
        start = self.position.window // self.stride if self.reach is None else max(0, stop - self.reach)
        kept = [] if self.values is None else [self.values[:, start - self.start : stop - self.start]]
        self.values, self.start = torch.cat([*kept, fresh], 1), start
        return self.values


class _Convolution(nn.Module):
    def __init__(self, layer: nn.Module, past: _Past) -> None:
        super().__init__()
        self.layer, self.past = layer, past

    def forward(self, frames: Tensor) -> Tensor:
        return self.layer(self.past.before(frames))[:, -frames.shape[1] :]


class _Attention(nn.Module):
    def __init__(self, layer: AttentionBlock, past: _Past) -> None:
        super().__init__()
        self.layer, self.past = layer, past

    def forward(self, frames: Tensor) -> Tensor:
        return self.layer.attend(frames, self.past.before(self.layer.project(self.layer.norm(frames))))


class IncrementalChannels:
    """Call it on one window after another. It works on a copy of the `channels`."""

    def __init__(self, channels: LearnedChannels) -> None:
        self.position, self.heard = _Position(), 0
        self.channels = frozen_copy(channels)
        for name, part in self.channels.named_children():
            if name != "voiceprint":  # which is not part of `embed`
                self._remember(part, 1)
        self.outputs = [_Past(self.position) for _ in range(4)]

    def __call__(self, waveform: Tensor, first_frame: int) -> Cells:
        """The cells of a window, (batch, time) at unit power, that begins with that frame of the sound."""
        spectrogram, power, inputs = self.channels.analyse(waveform)
        self.position.window = first_frame
        self.position.fresh = max(0, self.heard - _REVISED) // _POOLED * _POOLED
        self.heard = first_frame + power.shape[1]
        fresh = slice(self.position.fresh - first_frame, None)
        outputs = self.channels.embed(power[:, fresh], [values[:, fresh] for values in inputs])
        return Cells(spectrogram, power, *map(_Past.before, self.outputs, outputs))

    def _remember(self, module: nn.Module, stride: int) -> None:
        """Give a past to every layer that looks along time."""
        for name, layer in module.named_children():
            if isinstance(layer, AttentionBlock):
                setattr(module, name, _Attention(layer, _Past(self.position, stride)))
            elif isinstance(layer, ConvolutionBlock | PitchConvolution | GridBlock) and layer.reach:
                setattr(module, name, _Convolution(layer, _Past(self.position, stride, layer.reach)))
            else:
                self._remember(layer, 2 * stride if isinstance(layer, AtHalfRate) else stride)


class IncrementalVoiceprint:
    """Keeps the older steps' vectors for as long as the fit finds the same units."""

    def __init__(self, network: nn.Module) -> None:
        self.network = network
        self.last: tuple[Tensor, Tensor, int] | None = None  # the prints, the units and the start

    def __call__(self, power: Tensor, units: Tensor, start: int) -> Tensor:
        """As `VoiceprintNetwork`, for the power of the `units`, (unit, feature), from step `start` of the sound on."""
        kept = self._kept(units, start)
        if kept is None:
            prints = self.network(power)
        else:
            prints = torch.cat([kept, self.network(power[:, STEP * (kept.shape[1] - _RUN_UP) :])[:, _RUN_UP:]], 1)
        self.last = prints, units, start
        return prints

    def _kept(self, units: Tensor, start: int) -> Tensor | None:
        if self.last is None:
            return None
        prints, earlier, earlier_start = self.last
        likeness, nearest = (units @ earlier.T).max(1)
        kept = prints[nearest, start - earlier_start : -_REVISED_STEPS]
        is_same = len(units) == len(earlier) and likeness.min() > _SAME_UNIT
        return kept if is_same and kept.shape[1] > _RUN_UP else None
