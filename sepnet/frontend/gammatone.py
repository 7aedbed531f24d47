"""A gammatone analysis and synthesis bank."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from sepnet.frontend.convolution import convolve, convolve_in_groups
from sepnet.frontend.filterbank import Filterbank, add_weighted_bands, frame_means, frames_to_samples, register
from sepnet.frontend.outline import Outline
from sepnet.frontend.scales import erb, spaced_frequencies
from sepnet.runtime.precision import full_precision
from sepnet.validation import limits
from sepnet.validation.conversion import plain_settings
from sepnet.validation.errors import require, require_count, require_positive

DECAY_PER_ERB = 1.019
_RING_OUT = 16.0  # 2 pi b t at which the envelope has fallen by 69 dB
_EQUALISER_FLOOR = 1e-4  # of the bank's peak power gain; keeps the inverse finite outside the band


def gammatone_impulses(centres: Tensor, bandwidths: Tensor, taps: int, sample_rate: int) -> Tensor:
    """Analytic fourth-order gammatones t^3 exp(-2 pi b t + 2 pi i f t): complex (band, tap).

    Centres f and equivalent rectangular bandwidths are in Hz. The real part has unit gain at f.
    """
    time = torch.arange(taps, device=centres.device, dtype=centres.dtype) / sample_rate
    decay = 2 * math.pi * DECAY_PER_ERB * bandwidths[:, None] * time
    envelope = decay**3 * torch.exp(-decay)
    envelope = 2 * envelope / envelope.sum(-1, keepdim=True)
    phase = 2 * math.pi * centres[:, None] * time
    return torch.complex(envelope * phase.cos(), envelope * phase.sin())


class Gammatone(Filterbank):
    """Gammatone filters, inverted by time reversal.

    The filters are FIR and run by FFT, since the recursive form overflows in float32 at low centres.

    Args:
        sample_rate: in Hz.
        channels: number of filters.
        low, high: first and last centre, in Hz; `high` defaults to 95% of the Nyquist frequency.
        spacing: `erb`, `bark` or `log`.
        bandwidth: width of each filter, in ERBs of the ear at its centre.
        hop: time between the frames of `magnitude` and of masks, in seconds.
        learnable: train the centres and bandwidths.
    """

    log_centres: Tensor
    log_bandwidths: Tensor

    @plain_settings
    def __init__(
        self,
        sample_rate: int = 16000,
        channels: int = 64,
        low: float = 50.0,
        high: float | None = None,
        spacing: str = "erb",
        bandwidth: float = 1.0,
        hop: float = 0.008,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        require_positive(sample_rate=sample_rate, low=low, bandwidth=bandwidth, hop=hop)
        require_count(1, channels=channels)
        limits.at_most(limits.SAMPLE_RATES[1], sample_rate=sample_rate)
        limits.at_most(limits.BANDS, channels=channels)
        limits.at_most(limits.FFT_SIZE / sample_rate, hop=hop)
        high = 0.475 * sample_rate if high is None else high
        require(
            low <= high <= sample_rate / 2,
            f"high={high} must lie between low={low} and the Nyquist frequency, {sample_rate / 2:g} Hz",
        )
        self.sample_rate = sample_rate
        self.hop_length = max(1, round(hop * sample_rate))
        centres = spaced_frequencies(low, high, channels, spacing)
        bandwidths = bandwidth * erb(centres)
        # Learning may halve the narrowest filter before its ringing is cut short.
        self._narrowest = float(bandwidths.min()) / (2 if learnable else 1)
        self.taps = math.ceil(_RING_OUT * sample_rate / (2 * math.pi * DECAY_PER_ERB * self._narrowest))
        register(self, "log_centres", centres.log(), learnable)
        register(self, "log_bandwidths", bandwidths.log(), learnable)

    @property
    def frequencies(self) -> Tensor:
        return self.log_centres.exp().clamp(max=self.sample_rate / 2)

    @property
    def bandwidths(self) -> Tensor:
        """Equivalent rectangular bandwidths in Hz: (band,)."""
        return self.log_bandwidths.exp().clamp(min=self._narrowest)

    def impulses(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """Analytic impulse responses, complex (band, tap); the real parts are the filters."""
        centres, bandwidths = self.frequencies.to(dtype), self.bandwidths.to(dtype)
        return gammatone_impulses(centres, bandwidths, self.taps, self.sample_rate)

    @full_precision
    def forward(self, waveform: Tensor) -> Tensor:
        """Causal filtering: (..., time) -> (..., band, time)."""
        return convolve(waveform, self.impulses(waveform.dtype).real, waveform.shape[-1])

    @full_precision
    def analyse(self, waveform: Tensor) -> Tensor:
        """As `forward`, with the ringing past the end that `synthesise` needs: `taps - 1` more samples."""
        return convolve(waveform, self.impulses(waveform.dtype).real, waveform.shape[-1] + self.taps - 1)

    @full_precision
    def analytic(self, waveform: Tensor) -> Tensor:
        """Complex bands with the filters' gain and no delay: (..., time) -> (..., band, time)."""
        return convolve(waveform, self._aligned_filters(waveform.dtype), waveform.shape[-1], advance=self.taps)

    def aligned_groups(self, waveform: Tensor) -> Iterator[Tensor]:
        """The real part of `analytic`, a few bands at a time."""
        filters = self._aligned_filters(waveform.dtype).real
        return (bands for _, bands in convolve_in_groups(waveform, filters, waveform.shape[-1], advance=self.taps))

    def outlines(self, waveform: Tensor) -> Iterator[Outline]:
        """Of the `aligned_groups`."""
        return (Outline.of(bands, self.hop_length) for bands in self.aligned_groups(waveform))

    @full_precision
    def synthesise(self, subbands: Tensor, length: int) -> Tensor:
        """Filter each band in reversed time, sum and equalise: (..., band, time) -> (..., length)."""
        size = 1 << (subbands.shape[-1] + 2 * self.taps).bit_length()
        responses = torch.fft.rfft(self.impulses(subbands.dtype).real, size)
        summed = (torch.fft.rfft(subbands, size) * responses.conj()).sum(-2)
        return torch.fft.irfft(summed / _total_gain(_power(responses)), size)[..., :length]

    @full_precision
    def magnitude(self, waveform: Tensor) -> Tensor:
        """RMS over two hops of each band, filtered forwards and backwards so that no band lags."""
        filters = self._round_trip_filters(waveform.dtype)
        groups = convolve_in_groups(waveform, filters, waveform.shape[-1], advance=filters.shape[-1] // 2)
        power = torch.cat([frame_means(bands.square(), self.hop_length) for _, bands in groups], dim=-2)
        return (power + torch.finfo(power.dtype).tiny).sqrt()

    @full_precision
    def refilter(self, mixture: Tensor, masks: Tensor) -> Tensor:
        samples = mixture.shape[-1]
        filters = self._round_trip_filters(mixture.dtype)
        shape = max(len(mixture), len(masks)), masks.shape[1], *mixture.shape[1:]
        sources = mixture.new_zeros(shape, dtype=torch.result_type(mixture, masks))
        for bands, subbands in convolve_in_groups(mixture, filters, samples, advance=filters.shape[-1] // 2):
            gains = frames_to_samples(masks[:, :, None, bands], self.hop_length, samples)
            add_weighted_bands(sources, gains, subbands[:, None])
        return sources

    def _aligned_filters(self, dtype: torch.dtype) -> Tensor:
        return torch.fft.ifft(torch.fft.fft(self.impulses(dtype), 2 * self.taps).abs()).roll(self.taps, -1)

    def _round_trip_filters(self, dtype: torch.dtype) -> Tensor:
        """Zero-phase filters, analysis then synthesis, that add up to an impulse: (band, tap).

        Sound outside the bank goes with the nearest band.
        """
        size = 2 * self.taps
        power = _power(torch.fft.rfft(self.impulses(dtype).real, size))
        shares = power / _total_gain(power)
        bins = torch.fft.rfftfreq(size, 1 / self.sample_rate, device=power.device)
        nearest = (self.frequencies[:, None] - bins).abs().argmin(0, keepdim=True)
        shares = shares.scatter_add(0, nearest, 1 - shares.sum(0, keepdim=True))
        return torch.fft.irfft(shares, size).roll(size // 2, -1)


def _power(responses: Tensor) -> Tensor:
    return responses.real.square() + responses.imag.square()


def _total_gain(power: Tensor) -> Tensor:
    total = power.sum(0)
    return torch.maximum(total, _EQUALISER_FLOOR * total.max())
