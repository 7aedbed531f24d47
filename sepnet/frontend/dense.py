"""A gammatone bank of hundreds of fixed, narrow filters, made fast on a CPU.

`Gammatone` convolves with every filter at the full rate. Here whole bands come from a recursion, and where only
envelopes or gains matter, each group of neighbours runs at the rate that its stretch of the spectrum needs. The
results agree to about 50 dB.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.frontend.filterbank import add_weighted_bands, frame_means, frames_to_samples
from sepnet.frontend.gammatone import DECAY_PER_ERB, Gammatone
from sepnet.frontend.outline import Outline
from sepnet.kernels.blocks import is_accelerator
from sepnet.kernels.dispatch import fused_form
from sepnet.runtime.compiling import eager
from sepnet.runtime.precision import full_precision

_GROUP = 8  # bands
_NEGLIGIBLE = 1e-4  # of a filter's peak
_SIDEBANDS = 2.0  # times the frame rate: how far a mask's changes spread a band, either way
_LEAST_HOP = 8  # samples in a hop at a group's own rate
_KEPT = 4  # designs


class _Group(NamedTuple):
    """Neighbouring bands that are computed together.

    Attributes:
        first_bin, shares: the round-trip gains, (band, bin), on a stretch of the grid that starts at that bin.
    """

    bands: slice
    first_bin: int
    shares: Tensor


_designs: dict[tuple, list[_Group]] = {}


class DenseGammatone(Gammatone):
    """On an accelerator, or with filters that learn, it is `Gammatone` itself."""

    @full_precision
    @eager
    def analytic(self, waveform: Tensor) -> Tensor:
        if fused := self._suits(waveform) and fused_form("resonators", waveform):
            return fused.zero_phase(waveform, *self._poles(), self.taps, False)
        return super().analytic(waveform)

    def real_and_envelopes(self, waveform: Tensor, first_envelope: int) -> Tensor:
        """The real part of `analytic` in the bands before that one, from 0, and its modulus in the rest."""
        fused = self._suits(waveform) and fused_form("resonators", waveform)
        if fused and first_envelope > 0:
            lower, upper = zip(*(values.tensor_split([first_envelope]) for values in self._poles()), strict=True)
            real = fused.zero_phase(waveform, *lower, self.taps, True)
            if not len(upper[0]):
                return real
            analytic = fused.zero_phase(waveform, *upper, self.taps, False)
        else:
            raw, analytic = self.analytic(waveform).tensor_split([first_envelope], dim=-2)
            real = raw.real
        return torch.cat([real, (analytic.real.square() + analytic.imag.square() + 1e-20).sqrt()], -2)

    def outlines(self, waveform: Tensor) -> Iterator[Outline]:
        if fused := self._suits(waveform) and fused_form("resonators", waveform):
            groups = zip(*(values.split(fused.LANES) for values in self._poles()), strict=True)
            return (Outline(*fused.outline(waveform, *poles, self.taps, self.hop_length)) for poles in groups)
        return super().outlines(waveform)

    @full_precision
    @eager
    def magnitude(self, waveform: Tensor) -> Tensor:
        if not self._suits(waveform):
            return super().magnitude(waveform)
        frames, powers = self.frame_count(waveform.shape[-1]), []
        for _, _, hop, bands in self._subbands(waveform):
            kept = bands[..., : -(-waveform.shape[-1] * hop // self.hop_length)]
            powers.append(frame_means(kept.real.square() + kept.imag.square(), hop)[..., :frames] / 2)
        return (torch.cat(powers, -2) + torch.finfo(waveform.dtype).tiny).sqrt()

    @full_precision
    @eager
    def refilter(self, mixture: Tensor, masks: Tensor) -> Tensor:
        if not self._suits(mixture) or masks.dtype != mixture.dtype:
            return super().refilter(mixture, masks)
        size = self._padded(mixture.shape[-1])
        # The filters ring on past both ends, and the transform joins those ends.
        spare = size // self.hop_length - masks.shape[-1]
        held = [
            end.expand(-1, -1, -1, count)
            for end, count in ((masks[..., -1:], spare - spare // 2), (masks[..., :1], spare // 2))
        ]
        masks = torch.cat([masks, *held], -1)
        shape = max(len(mixture), len(masks)), masks.shape[1], mixture.shape[1], size
        spectrum = mixture.new_zeros(shape, dtype=torch.complex64)
        for group, bins, hop, bands in self._subbands(mixture):
            gains = frames_to_samples(masks[:, :, None, group.bands], hop, bands.shape[-1])
            # In two real parts, since a complex product would copy the gains first.
            parts = mixture.new_zeros(2, *shape[:-1], bands.shape[-1])
            add_weighted_bands(parts, gains, torch.stack([bands.real, bands.imag])[:, :, None])
            spectrum.index_add_(-1, bins, torch.fft.fft(torch.complex(*parts), norm="forward"))
        return torch.fft.ifft(spectrum, norm="forward").real[..., : mixture.shape[-1]]

    def _suits(self, waveform: Tensor) -> bool:
        is_fixed = not (self.log_centres.requires_grad or self.log_bandwidths.requires_grad)
        return is_fixed and waveform.dtype == torch.float32 and not is_accelerator(waveform.device)

    def _poles(self) -> tuple[Tensor, Tensor]:
        """The centres and the rates of decay, in radians a sample."""
        radians = 2 * math.pi / self.sample_rate
        return radians * self.frequencies, radians * DECAY_PER_ERB * self.bandwidths

    def _subbands(self, waveform: Tensor) -> Iterator[tuple[_Group, Tensor, int, Tensor]]:
        """For each group: its bins, a hop in samples at its rate, and its analytic bands, shifted down in frequency."""
        size = self._padded(waveform.shape[-1])
        spectrum, finer = torch.fft.fft(waveform, size, norm="forward"), size // self._grid()
        for group in self._groups():
            shares = frames_to_samples(group.shares, finer, finer * group.shares.shape[1])
            bins = (finer * group.first_bin + torch.arange(shares.shape[1])) % size
            # An analytic signal has its positive frequencies twice, and none of its negative ones.
            sides = 1 + ((size - 2 * bins) * bins).sign()
            bands = torch.fft.ifft((sides * spectrum[..., bins])[..., None, :] * shares, norm="forward")
            yield group, bins, self.hop_length * len(bins) // size, bands

    def _grid(self) -> int:
        """Bins of the spectrum on which the gains are kept: whole hops, and enough for the longest filter."""
        return self.hop_length << max(0, math.ceil(math.log2(2 * self.taps / self.hop_length)))

    def _padded(self, samples: int) -> int:
        return -(-(samples + self.taps + self.hop_length) // self._grid()) * self._grid()

    def _groups(self) -> list[_Group]:
        key = self.sample_rate, self.hop_length, self.taps, *self.log_centres.tolist(), *self.log_bandwidths.tolist()
        if key not in _designs:
            with torch.inference_mode(False):
                groups = list(self._design())
            if len(_designs) >= _KEPT:
                _designs.clear()
            _designs[key] = groups
        return _designs[key]

    def _design(self) -> Iterator[_Group]:
        grid = self._grid()
        round_trip = nn.functional.pad(self._round_trip_filters(torch.float32), (0, grid - 2 * self.taps))
        shares = torch.fft.fft(round_trip.roll(-self.taps, -1)).real  # (band, bin); they add up to one
        margin = math.ceil(_SIDEBANDS * grid / self.hop_length)
        for first in range(0, len(shares), _GROUP):
            bands = slice(first, first + _GROUP)
            low, high = _support(shares[bands, : grid // 2 + 1].abs())
            # The fewest bins that hold the group and still give a hop a whole number of samples.
            hops = (
                hop
                for hop in range(_LEAST_HOP, self.hop_length)
                if hop * grid >= (high - low + 2 * margin) * self.hop_length
            )
            hop = next((hop for hop in hops if _is_smooth(hop)), self.hop_length)
            width = grid // self.hop_length * hop
            start = (low + high - width) // 2
            own = shares[bands][:, torch.arange(start, start + width) % grid]
            yield _Group(bands, start, own)


def _support(sizes: Tensor) -> tuple[int, int]:
    """The first index, and one past the last, at which any row of (band, index) is not negligible."""
    indices = (sizes > _NEGLIGIBLE * sizes.amax(1, keepdim=True)).any(0).nonzero()
    return int(indices.min()), int(indices.max()) + 1


def _is_smooth(size: int) -> bool:
    """Whether its prime factors are small, as an FFT likes them."""
    return 30**8 % size == 0
