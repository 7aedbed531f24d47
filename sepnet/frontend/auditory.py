"""The auditory spectrogram of Chi, Ru and Shamma, as Krishnan, Elhilali and Shamma use it."""

import math

import torch
from torch import Tensor, nn

from sepnet.frontend.convolution import convolve_in_groups
from sepnet.frontend.filterbank import register
from sepnet.runtime.precision import full_precision
from sepnet.validation import limits
from sepnet.validation.conversion import plain_settings
from sepnet.validation.errors import require, require_count, require_positive

CHANNELS_PER_OCTAVE = 24
# |H| = x^alpha exp(-beta x), x octaves under a sharp upper edge.
_ALPHA, _BETA = 0.3, 8.0
_STOP_BAND = 1e-4
_RING_OUT = 16  # cycles of the lowest filter
_HAIR_CELL = 0.0005  # seconds


class AuditorySpectrogram(nn.Module):
    """y(t, f): constant-Q filters, hair cells, lateral inhibition, rectification and leaky integration.

    Args:
        channels: 24 to the octave.
        octave_shift: moves the channels, which start at 440 * 2^(-30/24) * sample_rate / 16000 Hz.
        hop: between frames, in seconds.
        time_constant: of the integrator, in seconds.
        saturation: amplitude at which the hair cells' sigmoid bends; None for linear cells.
        align: take out each channel's delay, so that frames line up with the waveform.
        learnable: train the filters' centres.
    """

    log_centres: Tensor

    @plain_settings
    def __init__(
        self,
        sample_rate: int = 16000,
        channels: int = 128,
        octave_shift: float = 0.0,
        hop: float = 0.008,
        time_constant: float = 0.008,
        saturation: float | None = None,
        align: bool = False,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        require_positive(sample_rate=sample_rate, hop=hop, time_constant=time_constant, saturation=saturation or 1)
        require_count(1, channels=channels)
        limits.at_most(limits.SAMPLE_RATES[1], sample_rate=sample_rate)
        limits.at_most(limits.BANDS, channels=channels)
        require(not (align and saturation), "align needs linear hair cells: leave saturation out")
        self.sample_rate, self.hop_length = sample_rate, max(1, round(hop * sample_rate))
        self.time_constant, self.saturation, self.align = time_constant, saturation, align
        octaves = (torch.arange(channels + 1) - 30) / CHANNELS_PER_OCTAVE + octave_shift
        centres = 440 * 2**octaves * sample_rate / 16000
        require(centres[-1] < sample_rate / 2, f"channels={channels} reach past the Nyquist frequency")
        self.taps = math.ceil(_RING_OUT * sample_rate / float(centres[0]))
        register(self, "log_centres", centres.log(), learnable)

    @property
    def frequencies(self) -> Tensor:
        """Where each channel responds most, in Hz."""
        return self.log_centres[:-1].exp()

    def impulses(self) -> Tensor:
        """Minimum-phase cochlear filters with unit peak gain: (channel + 1, tap)."""
        size = 2 << self.taps.bit_length()
        hz = torch.fft.rfftfreq(size, 1 / self.sample_rate, device=self.log_centres.device).clamp(min=1e-3)
        peak = _ALPHA / _BETA
        below_edge = ((self.log_centres[:, None] - hz.log()) / math.log(2) + peak).clamp(min=1e-30)
        gain = (below_edge / peak) ** _ALPHA * torch.exp(-_BETA * (below_edge - peak))
        cepstrum = torch.fft.irfft((gain + _STOP_BAND).log(), size)
        causal = torch.cat([cepstrum[:, :1], 2 * cepstrum[:, 1 : size // 2]], 1)
        return torch.fft.irfft(torch.fft.rfft(causal, size).exp(), size)[:, : self.taps]

    @full_precision
    def forward(self, waveform: Tensor) -> Tensor:
        """(..., time) -> (..., channel, frame). Frame n has heard the sound up to n hops."""
        filters = self._filters().to(waveform.dtype)
        frames = waveform.shape[-1] // self.hop_length + 1
        length, advance = frames * self.hop_length, 1 - self.hop_length
        if self.saturation is None:
            # With linear cells, inhibition between channels is a difference between filters.
            filters = -filters.diff(dim=0)
            if self.align:
                filters, delay = _aligned(filters)
                advance += delay + round(self.time_constant * self.sample_rate)
            groups = convolve_in_groups(waveform, filters, length, advance)
            sums = torch.cat([self._sum_each_hop(bands.relu()) for _, bands in groups], dim=-2)
        else:
            basilar = torch.cat([bands for _, bands in convolve_in_groups(waveform, filters, length, advance)], -2)
            cells = _leak(torch.sigmoid(basilar / self.saturation) - 0.5, 1 / (_HAIR_CELL * self.sample_rate))
            sums = self._sum_each_hop((-cells.diff(dim=-2)).relu())
        return _leak(sums, self.hop_length / (self.time_constant * self.sample_rate))

    def _filters(self) -> Tensor:
        if isinstance(self.log_centres, nn.Parameter) or self.log_centres.device.type != "cpu":
            return self.impulses()
        return _designed(self, tuple(self.log_centres.tolist()))

    def _sum_each_hop(self, signal: Tensor) -> Tensor:
        """What one hop of samples leaves in the integrator."""
        age = torch.arange(self.hop_length - 1, -1, -1, device=signal.device, dtype=signal.dtype)
        weights = torch.softmax(-age / (self.time_constant * self.sample_rate), 0)
        return signal.unflatten(-1, (-1, self.hop_length)) @ weights


_DESIGNS: dict[tuple, Tensor] = {}


def _designed(module: AuditorySpectrogram, centres: tuple[float, ...]) -> Tensor:
    """Fixed filters are designed once: on a CPU, the design costs as much as a second of sound."""
    key = (module.sample_rate, module.taps, centres)
    if key not in _DESIGNS:
        with torch.inference_mode(False):
            _DESIGNS[key] = module.impulses()
    return _DESIGNS[key]


def _aligned(filters: Tensor) -> tuple[Tensor, int]:
    """The same gains with linear phase, and their common delay in samples."""
    taps = filters.shape[-1]
    return torch.fft.irfft(torch.fft.rfft(filters, 2 * taps).abs()).roll(taps, -1), taps


def _leak(signal: Tensor, rate: float) -> Tensor:
    """A one-pole low-pass with unit gain along the last axis; `rate` is 1 / time constant, in steps."""
    taps = min(signal.shape[-1], math.ceil(14 / rate))
    weights = -math.expm1(-rate) * torch.exp(-rate * torch.arange(taps - 1, -1, -1).to(signal))
    flat = nn.functional.pad(signal.reshape(-1, 1, signal.shape[-1]), (taps - 1, 0))
    return nn.functional.conv1d(flat, weights[None, None]).reshape(signal.shape)
