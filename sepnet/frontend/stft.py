"""The short-time Fourier transform as a filter bank."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor, nn

from sepnet.frontend.filterbank import Filterbank
from sepnet.runtime.precision import full_precision
from sepnet.validation import limits
from sepnet.validation.conversion import plain_settings
from sepnet.validation.errors import require, require_choice, require_positive

_TAPERS: dict[str, Callable[[int], Tensor]] = {
    "hann": torch.hann_window,
    "hamming": torch.hamming_window,
    "sqrt_hann": lambda length: torch.hann_window(length).sqrt(),
}


class STFT(Filterbank):
    """An exactly invertible STFT.

    Args:
        sample_rate: in Hz.
        window: length of a frame, in seconds.
        hop: time between frames, in seconds; at most half the window.
        fft_size: samples after zero padding; by default the window's.
        taper: `hann`, `sqrt_hann` or `hamming`.
    """

    taper: Tensor

    @plain_settings
    def __init__(
        self,
        sample_rate: int = 16000,
        window: float = 0.032,
        hop: float = 0.008,
        fft_size: int | None = None,
        taper: str = "hann",
    ) -> None:
        super().__init__()
        require_positive(sample_rate=sample_rate, window=window, hop=hop)
        require_choice("taper", taper, _TAPERS)
        limits.at_most(limits.SAMPLE_RATES[1], sample_rate=sample_rate)
        limits.at_most(limits.FFT_SIZE / sample_rate, window=window)
        limits.at_most(limits.FFT_SIZE, fft_size=fft_size or 0)
        length = round(window * sample_rate)
        self.sample_rate = sample_rate
        self.hop_length = round(hop * sample_rate)
        self.fft_size = fft_size or length
        require(0 < 2 * self.hop_length <= length + 1, f"hop={hop} must lie between a sample and half the window")
        require(self.fft_size >= length, f"fft_size={fft_size} is less than the window's {length} samples")
        self.register_buffer("taper", _TAPERS[taper](length), persistent=False)

    @property
    def frequencies(self) -> Tensor:
        return torch.fft.rfftfreq(self.fft_size, 1 / self.sample_rate, device=self.taper.device)

    def frame_count(self, samples: int) -> int:
        return -(-samples // self.hop_length) + 1

    def forward(self, waveform: Tensor) -> Tensor:
        return self.analyse(waveform)

    @full_precision
    def analyse(self, waveform: Tensor) -> Tensor:
        """(..., time) -> complex (..., band, frame)."""
        # The last samples get a frame on both sides; under one window's tail, masks would amplify them.
        padding = -waveform.shape[-1] % self.hop_length + self.fft_size % 2
        flat = nn.functional.pad(waveform.reshape(-1, waveform.shape[-1]), (0, padding))
        taper = self.taper.to(waveform.dtype)
        spectrum = torch.stft(
            flat, self.fft_size, self.hop_length, len(taper), taper, pad_mode="constant", return_complex=True
        )
        return spectrum.reshape(*waveform.shape[:-1], *spectrum.shape[-2:])

    @full_precision
    def synthesise(self, spectrum: Tensor, length: int) -> Tensor:
        """Complex (..., band, frame) -> (..., length)."""
        # Not torch.istft, which reads a value back from the device on every call.
        margin = self.fft_size - len(self.taper)
        taper = nn.functional.pad(self.taper.to(spectrum.real.dtype), (margin // 2, margin - margin // 2))
        frames = torch.fft.irfft(spectrum.mT, self.fft_size) * taper
        kept = slice(self.fft_size // 2, self.fft_size // 2 + length)
        weight = self._overlap_add(taper.square().expand(frames.shape[-2], -1))
        return self._overlap_add(frames)[..., kept] / weight[kept]

    @full_precision
    def magnitude(self, waveform: Tensor) -> Tensor:
        spectrum = self.analyse(waveform)
        # Several times as fast as abs(), and with a finite gradient in silence.
        return (spectrum.real.square() + spectrum.imag.square() + torch.finfo(waveform.dtype).tiny).sqrt()

    @full_precision
    def refilter(self, mixture: Tensor, masks: Tensor) -> Tensor:
        return self.synthesise(self.analyse(mixture)[:, None] * masks[:, :, None], mixture.shape[-1])

    def _overlap_add(self, frames: Tensor) -> Tensor:
        """(..., frame, sample) -> (..., time)."""
        hops = nn.functional.pad(frames, (0, -self.fft_size % self.hop_length)).split(self.hop_length, -1)
        shifted = (nn.functional.pad(hop, (0, 0, n, len(hops) - 1 - n)) for n, hop in enumerate(hops))
        return functools.reduce(torch.add, shifted).flatten(-2)
