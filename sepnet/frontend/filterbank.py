"""What every invertible front end offers."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from sepnet.kernels.blocks import is_accelerator


class Filterbank(nn.Module, ABC):
    """Bands over frames, and the way back to sound. Frame `n` is centred on sample `n * hop_length`."""

    sample_rate: int
    hop_length: int

    @property
    @abstractmethod
    def frequencies(self) -> Tensor:
        """Centres in Hz, ascending: (band,)."""

    @abstractmethod
    def magnitude(self, waveform: Tensor) -> Tensor:
        """(..., time) -> (..., band, frame)."""

    @abstractmethod
    def refilter(self, mixture: Tensor, masks: Tensor) -> Tensor:
        """Weight the bands of a mixture and sum them (Roweis, equation 2).

        (batch, channel, time) and (batch, source, band, frame) -> (batch, source, channel, time).
        Where the masks add up to one, the sources add up to the mixture.
        """

    def frame_count(self, samples: int) -> int:
        return samples // self.hop_length + 1

    def frame_times(self, frames: int) -> Tensor:
        """Centres of the first `frames` frames, in seconds."""
        return torch.arange(frames) * self.hop_length / self.sample_rate


def register(module: nn.Module, name: str, value: Tensor, learnable: bool) -> None:
    """Keep `value` on the module: as a parameter if it is learnable, else as a buffer."""
    if learnable:
        module.register_parameter(name, nn.Parameter(value))
    else:
        module.register_buffer(name, value)


def frames_to_samples(frames: Tensor, hop_length: int, samples: int) -> Tensor:
    """Interpolate linearly between frame centres: (..., frame) -> (..., samples)."""
    following = torch.cat([frames[..., 1:], frames[..., -1:]], dim=-1)
    ramp = torch.arange(hop_length, device=frames.device, dtype=frames.dtype) / hop_length
    return torch.lerp(frames[..., None], following[..., None], ramp).flatten(-2)[..., :samples]


def add_weighted_bands(total: Tensor, gains: Tensor, bands: Tensor) -> None:
    """Add the sum over the bands of `gains * bands`, each (..., band, time), to `total`, (..., time)."""
    if is_accelerator(total.device):  # one launch for them all
        total += (gains * bands).sum(-2)
        return
    for gain, band in zip(gains.unbind(-2), bands.unbind(-2), strict=True):  # the whole product would not fit the cache
        total.addcmul_(gain, band)


def frame_means(signal: Tensor, hop_length: int, hops: int = 2) -> Tensor:
    """Mean over `hops` hops (an even number) around each frame centre: (..., time) -> (..., frame)."""
    before = hops // 2 * hop_length
    padded = nn.functional.pad(signal, (before, before - signal.shape[-1] % hop_length))
    return padded.unflatten(-1, (-1, hop_length)).mean(-1).unfold(-1, hops, 1).mean(-1)
