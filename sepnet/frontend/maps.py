"""The CAM and the CSM of Rouat and Pichevar (section 4.1)."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from sepnet.kernels.blocks import items_at_once
from sepnet.kernels.reassignment import reassign
from sepnet.runtime.compiling import eager
from sepnet.runtime.precision import full_precision
from sepnet.validation import limits
from sepnet.validation.conversion import plain_settings
from sepnet.validation.errors import require, require_count, require_positive

_FFT_SIZE = 256


class CochleotopicMap(nn.Module):
    """The reassigned log spectrum of each cochlear channel (CSM) or of its envelope (CAM).

    Args:
        window, hop: of the Hamming-windowed frames, in seconds.
        bins: of the map, evenly spaced from 0 to `highest` Hz.
        envelopes_from: for the CAM, the number (from 1) of the first channel whose envelope is taken.
    """

    tapers: Tensor

    @plain_settings
    def __init__(
        self,
        sample_rate: int = 8000,
        window: float = 0.032,
        hop: float = 0.032,
        bins: int = 50,
        highest: float | None = None,
        envelopes_from: int | None = None,
    ) -> None:
        super().__init__()
        require_positive(window=window, hop=hop)
        require_count(1, bins=bins)
        limits.at_most(limits.BANDS, bins=bins)
        limits.at_most(limits.DENSE_BINS / sample_rate, window=window)
        self.sample_rate, self.bins, self.envelopes_from = sample_rate, bins, envelopes_from
        self.highest, self.hop_length = highest or sample_rate / 2, max(1, round(hop * sample_rate))
        length = round(window * sample_rate)
        require(length >= 4, f"window={window} holds fewer than 4 samples")
        self.size = max(_FFT_SIZE, length)
        phase = 2 * math.pi * (torch.arange(length) + 0.5) / length
        derivative = 0.46 * 2 * math.pi / length * phase.sin()
        self.register_buffer("tapers", torch.stack([0.54 - 0.46 * phase.cos(), derivative]), persistent=False)

    @property
    def frequencies(self) -> Tensor:
        """Centres of the bins, in Hz."""
        return (torch.arange(self.bins) + 0.5) * self.highest / self.bins

    def signals(self, bands: Tensor) -> Tensor:
        """What is analysed, from analytic cochlear outputs: (..., channel, time)."""
        if self.envelopes_from is None:
            return bands.real
        raw, demodulated = bands.tensor_split([self.envelopes_from - 1], dim=-2)
        parts = demodulated.split(items_at_once(bands[..., 0, :].numel(), bands), -2)
        return torch.cat([raw.real, *((part.real.square() + part.imag.square() + 1e-20).sqrt() for part in parts)], -2)

    def frames_in_groups(self, bands: Tensor) -> Iterator[Tensor]:
        """The `frames` of the `signals`, a few channels at a time. Released programs may call it."""
        return (self.frames(part) for part in self.in_groups(self.signals(bands)))

    def in_groups(self, signals: Tensor) -> tuple[Tensor, ...]:
        """As many channels of (..., channel, time) as are best framed at once."""
        return signals.split(items_at_once(signals[..., 0, :].numel() * self.size // self.hop_length + 1, signals), -2)

    def frames(self, signals: Tensor) -> Tensor:
        """Centred on each hop, and less their mean: (..., time) -> (..., frame, sample)."""
        frames = self._unfolded(signals)
        return frames - frames.mean(-1, keepdim=True)

    @full_precision
    def forward(self, bands: Tensor) -> Tensor:
        """Complex (..., channel, time) -> the natural log of the magnitude, (..., frame, channel, bin)."""
        return self.of_signals(self.signals(bands))

    @eager
    def of_signals(self, signals: Tensor) -> Tensor:
        """As `forward`, from the `signals`."""
        scale = self.sample_rate * self.bins / self.highest
        powers = (
            reassign(self._unfolded(part), self.tapers, self.size, scale, self.bins) for part in self.in_groups(signals)
        )
        return torch.cat([0.5 * (power + 1e-12).log().transpose(-3, -2) for power in powers], -2)

    def _unfolded(self, signals: Tensor) -> Tensor:
        length = self.tapers.shape[1]
        return nn.functional.pad(signals, (length // 2, length - length // 2)).unfold(-1, length, self.hop_length)
