"""Cortical filters for spectral scale and temporal rate (Krishnan, Elhilali and Shamma, Fig. 1A)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sepnet.frontend.filterbank import register
from sepnet.runtime.precision import full_precision
from sepnet.validation.conversion import plain_settings
from sepnet.validation.errors import require, require_positive

HALF_OCTAVE_RATES = tuple(2 * 2 ** (step / 2) for step in range(9))  # 2 to 32 Hz
_RATE_PEAK = 0.02366  # of |FT| of u^2 exp(-3.5 u) sin(2 pi u)


class _AnalyticBank(nn.Module):
    """One-sided filters along one axis. With `complete`, the end filters pass all below and all above."""

    log_centres: Tensor

    @plain_settings
    def __init__(self, name: str, centres: Sequence[float], density: float, complete: bool, learnable: bool) -> None:
        super().__init__()
        require(len(centres) and list(centres) == sorted(set(centres)), f"{name} must be a list that ascends")
        require_positive(**{name: min(centres)})
        self.density, self.complete, self.slowest = density, complete, min(centres)
        register(self, "log_centres", torch.tensor([float(centre) for centre in centres]).log(), learnable)

    def __len__(self) -> int:
        return len(self.log_centres)

    def shape(self, ratio: Tensor) -> Tensor:
        """The response at a frequency that is `ratio` times the centre."""
        raise NotImplementedError

    def responses(self, size: int) -> Tensor:
        """On the non-negative bins of an FFT: (filter, bin)."""
        ratio = torch.fft.rfftfreq(size, 1 / self.density).to(self.log_centres) / self.log_centres.exp()[:, None]
        response = self.shape(ratio)
        if not self.complete:
            return response
        outside = torch.zeros_like(ratio, dtype=torch.bool)
        outside[0] |= ratio[0] < 1
        outside[-1] |= ratio[-1] > 1
        # The phase runs straight to zero at DC; a step there would ring for seconds.
        phase = self.shape(torch.ones_like(ratio[:, :1])).angle() * ratio.clamp(max=1)
        return torch.where(outside, torch.polar(torch.ones_like(ratio), phase), response)

    def _size(self, length: int) -> int:
        # Room for the slowest filter's ringing, so that the two ends do not meet.
        return 1 << (length + math.ceil(2 * self.density / self.slowest)).bit_length()

    def _analyse(self, signal: Tensor) -> Tensor:
        """(..., length) -> complex (..., filter, length), whose real part is the filtered signal."""
        size = self._size(signal.shape[-1])
        spectrum = torch.fft.rfft(signal, size)
        spectrum = torch.cat([spectrum[..., :1], 2 * spectrum[..., 1:-1], spectrum[..., -1:]], -1)
        return torch.fft.ifft(spectrum[..., None, :] * self.responses(size), size)[..., : signal.shape[-1]]

    def _synthesise(self, outputs: Tensor) -> Tensor:
        size = self._size(outputs.shape[-1])
        responses = self.responses(size)
        summed = (torch.fft.rfft(outputs.real, size) * responses.conj()).sum(-2)
        gain = responses.abs().square().sum(0)
        return torch.fft.irfft(summed / gain.clamp(min=1e-2), size)[..., : outputs.shape[-1]]


class ScaleFilters(_AnalyticBank):
    """s(t, f; Omega): ripple filters x^2 exp(1 - x^2) along a logarithmic frequency axis.

    Args:
        scales: Omega, in cycles an octave.
        channels_per_octave: of the spectrogram.
        complete: make the first filter low-pass and the last high-pass, as `inverse` needs.
    """

    @plain_settings
    def __init__(
        self,
        scales: Sequence[float] = (1, 2, 4, 8),
        channels_per_octave: float = 24,
        complete: bool = True,
        learnable: bool = False,
    ) -> None:
        super().__init__("scales", scales, channels_per_octave, complete, learnable)

    def shape(self, ratio: Tensor) -> Tensor:
        return (ratio.square() * torch.exp(1 - ratio.square())) + 0j

    @full_precision
    def forward(self, spectrogram: Tensor) -> Tensor:
        """(..., channel, frame) -> complex (..., scale, channel, frame)."""
        return self._analyse(spectrogram.mT).movedim(-3, -1)

    @full_precision
    def inverse(self, outputs: Tensor) -> Tensor:
        return self._synthesise(outputs.movedim(-1, -3)).mT


class RateFilters(_AnalyticBank):
    """X(t; omega): modulation filters u^2 exp(-3.5 u) sin(2 pi u), u = omega t, with peak gain one.

    Args:
        rates: omega, in Hz.
        frame_rate: of the input, in Hz.
        causal: False keeps the gains and drops the phase, so that no rate lags.
        complete: make the first filter low-pass and the last high-pass, as `inverse` needs.
    """

    @plain_settings
    def __init__(
        self,
        rates: Sequence[float] = HALF_OCTAVE_RATES,
        frame_rate: float = 125.0,
        causal: bool = True,
        complete: bool = True,
        learnable: bool = False,
    ) -> None:
        super().__init__("rates", rates, frame_rate, complete, learnable)
        self.causal = causal

    def shape(self, ratio: Tensor) -> Tensor:
        @full_precision
        def transform(ratio: Tensor) -> Tensor:
            return -1j * ((3.5 + 2j * math.pi * (ratio - 1)) ** -3 - (3.5 + 2j * math.pi * (ratio + 1)) ** -3)

        response = transform(ratio) * (ratio > 0) / _RATE_PEAK  # less its mean
        return response if self.causal else response.abs() + 0j

    @full_precision
    def forward(self, features: Tensor) -> Tensor:
        """(..., channel, frame) -> complex (..., rate, channel, frame)."""
        return self._analyse(features).transpose(-3, -2)

    @full_precision
    def inverse(self, outputs: Tensor) -> Tensor:
        return self._synthesise(outputs.transpose(-3, -2))
