"""The spatial stage as a module: which filter an item gets, and when it keeps what the masks gave."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from sepnet.frontend.spatial.algebra import power
from sepnet.frontend.spatial.demixing import demix
from sepnet.frontend.spatial.places import places
from sepnet.frontend.spatial.wiener import wiener
from sepnet.frontend.stft import STFT
from sepnet.kernels.blocks import may_hold_for_any
from sepnet.kernels.fourier_resampling import by_spectrum
from sepnet.runtime.precision import full_precision
from sepnet.validation.conversion import plain_settings
from sepnet.validation.errors import require, require_count, require_positive

_HIGHEST = 8000  # Hz; above it there is little to gain, and the masks stay
_MOST_CHANNELS = 8  # memory grows with their square
_ROUND_SIZE = 2048  # samples; an FFT of a multiple is quick
_HOPS = 4  # in a window
_LEAST_WINDOWS = 8  # in a clip; fewer are too few to measure a covariance
_WIENER_ROUNDS = 16
_ROOM = 1.08  # times the long window's overlap; the short one has 1.0 or less in the open, and 1.2 or more in a room
_DRY_ROUNDS = 5 / 3  # times the usual; with no echo in the way, the nulls go on deepening
_SHORT_HOLD, _SHORT_TIE = 0.3, 0.1  # a short clip says little, and so must keep closer to its masks
_ACTIVE = 1e-6  # the share of the energy under which a stream has no source
_LEAST_DISTANCE = 0.04  # between sources; talkers 30 degrees apart have 0.2 or more, and hiss at -30 dB gives 0.02
_MOST_DRIFT = 0.25  # as a share of that distance, for sources that stand still

Fit = Callable[[Tensor, Tensor, Tensor, int], Tensor]


class SpatialFilter(nn.Module):
    """Refines any separator's sources with what two or more microphones tell of their places.

    Two sources are demixed, and more pass a multichannel Wiener filter. They come back unchanged where there is nothing
    to go by: one channel, a source that moves, sources in one place, as when the channels are copies or one is silent,
    or a clip of less than eight windows. So they do from more than eight channels.

    Args:
        sample_rate: in Hz.
        window: of the Wiener filter, in seconds; it should hold most of the room's echo. The demixing tries twice and
            half that.
        rounds: of the demixing; with 0, the Wiener filter serves every item.
    """

    @plain_settings
    def __init__(self, sample_rate: int = 16000, window: float = 0.256, rounds: int = 6) -> None:
        super().__init__()
        require_positive(sample_rate=sample_rate, window=window)
        require_count(0, rounds=rounds)
        self.rounds, self.decimation = rounds, max(1, sample_rate // (2 * _HIGHEST))
        rate = sample_rate // self.decimation
        self.short, self.stft, self.long = (STFT(rate, n * window, n * window / _HOPS) for n in (0.5, 1, 2))

    @full_precision
    def forward(self, mixture: Tensor, sources: Tensor) -> Tensor:
        """(batch, channel, time), and (batch, source, channel, time) that add up to it -> the like of the second."""
        require(
            sources.ndim == 4 and sources.shape[:1] + sources.shape[2:] == mixture.shape,
            f"sources must be (batch, source, channel, time) for a mixture of {tuple(mixture.shape)}, "
            f"not {tuple(sources.shape)}",
        )
        count, channels, samples = sources.shape[1:]
        is_short = samples < _LEAST_WINDOWS * self.stft.fft_size * self.decimation
        if count < 2 or not 2 <= channels <= _MOST_CHANNELS or is_short:
            return sources

        peak = mixture.detach().abs().amax((1, 2), keepdim=True)[:, None] + 1e-30
        start = refined = by_spectrum(sources / peak, 1, self.decimation, _ROUND_SIZE)
        energies = start.detach().square().sum((2, 3))  # (batch, source)
        is_active = energies >= _ACTIVE * energies.sum(1, keepdim=True)
        farthest, drift = places(_spectra(self.stft, start.detach()), is_active)
        is_steady = (farthest > _LEAST_DISTANCE) & (drift < _MOST_DRIFT * farthest)
        is_demixed = is_steady & (is_active.sum(1) == 2) & (self.rounds > 0)
        is_filtered = is_steady & ~is_demixed

        if may_hold_for_any(is_demixed):
            refined = _where(is_demixed, self._demixed(start, is_active, energies), refined)
        if may_hold_for_any(is_filtered):
            fit = wiener if self._is_long(start) else partial(wiener, tie=_SHORT_TIE)
            refined = _where(is_filtered, _refit(fit, self.stft, start, is_active, _WIENER_ROUNDS), refined)
        return sources + peak * by_spectrum(refined - start, self.decimation, 1, _ROUND_SIZE)[..., :samples]

    def _is_long(self, sources: Tensor) -> bool:
        return sources.shape[-1] >= _LEAST_WINDOWS * self.long.fft_size

    def _demixed(self, start: Tensor, is_active: Tensor, energies: Tensor) -> Tensor:
        """A long window holds a room's echoes, and a short one gives more frames. The cleaner result is kept."""
        # Streams that only pad an item must not keep it from being demixed, so the loudest are.
        loudest = energies.topk(2).indices
        index, is_active = loudest[..., None, None], is_active.gather(1, loudest)
        longest, fit = (self.long, demix) if self._is_long(start) else (self.stft, partial(demix, hold=_SHORT_HOLD))
        chosen = start.take_along_dim(index, 1)
        for_rooms = _refit(fit, longest, chosen, is_active, self.rounds)
        for_dry = _refit(fit, self.short, chosen, is_active, round(_DRY_ROUNDS * self.rounds))
        best = _where(self._overlap(for_dry) < _ROOM * self._overlap(for_rooms), for_dry, for_rooms)
        return start.scatter(1, index.expand_as(best), best)

    @torch.no_grad()
    def _overlap(self, sources: Tensor) -> Tensor:
        """(batch,): how much the sources sound in the same cells, which grows with what a linear filter lets leak."""
        magnitudes = power(_spectra(self.short, sources)).sum(3).sqrt()
        return (magnitudes.sum(2).square() - magnitudes.square().sum(2)).relu().sqrt().sum((1, 2))


def _spectra(stft: STFT, sources: Tensor) -> Tensor:
    """(batch, source, channel, time) -> (batch, band, source, channel, frame)."""
    bands = min(stft.fft_size // 2, _HIGHEST * stft.fft_size // stft.sample_rate) + 1
    return stft.analyse(sources)[..., :bands, :].movedim(-2, 1)


def _refit(fit: Fit, stft: STFT, sources: Tensor, is_active: Tensor, rounds: int) -> Tensor:
    """Let `fit` share the active sources' sum out anew, with each band at unit power. The sum stays as it is."""
    active = is_active[:, None, :, None, None]
    start = _spectra(stft, sources) * active
    levels = (power(start.sum(2, keepdim=True)).mean((3, 4), keepdim=True) + 1e-10).sqrt()  # (batch, band, 1, 1, 1)
    start = (start * levels.reciprocal()).contiguous()
    change = fit(start.sum(2), start, is_active, rounds) - start
    shares = power(start).sum(3, keepdim=True) + 1e-10 * active
    change = (change - change.sum(2, keepdim=True) * (shares / shares.sum(2, keepdim=True))) * levels
    change = nn.functional.pad(change.movedim(1, -2), (0, 0, 0, stft.fft_size // 2 + 1 - change.shape[1]))
    return sources + stft.synthesise(change, sources.shape[-1])


def _where(items: Tensor, chosen: Tensor, others: Tensor) -> Tensor:
    return torch.where(items[:, None, None, None], chosen, others)
