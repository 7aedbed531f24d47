"""The spatial stage as a module: which filter an item gets, and when it keeps what the masks gave."""

import torch
from torch import Tensor, nn

from sepnet.conversion import plain_settings
from sepnet.errors import require, require_count, require_positive
from sepnet.frontend.spatial.algebra import power
from sepnet.frontend.spatial.demixing import demix
from sepnet.frontend.spatial.places import places
from sepnet.frontend.spatial.wiener import wiener
from sepnet.frontend.stft import STFT
from sepnet.precision import full_precision

_HIGHEST = 8000  # Hz; above it there is little to gain, and the masks stay
_MOST_CHANNELS = 8  # memory grows with their square
_HOPS = 4  # in a window
_LEAST_WINDOWS = 8  # in a clip; fewer are too few to measure a covariance
_WIENER_ROUNDS = 2
_ACTIVE = 1e-6  # the share of the energy under which a stream has no source
_LEAST_DISTANCE = 0.04  # between sources; talkers 30 degrees apart have 0.2 or more, and hiss at -30 dB gives 0.02
_MOST_DRIFT = 0.3  # as a share of that distance, for demixing, whose nulls stand still


class SpatialFilter(nn.Module):
    """Refines any separator's sources with what two or more microphones tell of their places.

    Sources that stand still and do not outnumber the channels are demixed. All then pass a multichannel Wiener filter.
    They come back unchanged where there is nothing to go by: one channel, sources in one place, as when the channels
    are copies or one is silent, or a clip of less than eight windows. So they do from more than eight channels.

    Args:
        sample_rate: in Hz.
        window: in seconds; it should hold most of the room's echo.
        rounds: of the demixing; with 0, only the Wiener filter runs.
    """

    @plain_settings
    def __init__(self, sample_rate: int = 16000, window: float = 0.256, rounds: int = 6) -> None:
        super().__init__()
        require_positive(sample_rate=sample_rate, window=window)
        require_count(0, rounds=rounds)
        self.rounds = rounds
        self.stft = STFT(sample_rate, window, window / _HOPS)

    @full_precision
    def forward(self, mixture: Tensor, sources: Tensor) -> Tensor:
        """(batch, channel, time), and (batch, source, channel, time) that add up to it -> the like of the second."""
        require(
            sources.ndim == 4 and sources.shape[:1] + sources.shape[2:] == mixture.shape,
            f"sources must be (batch, source, channel, time) for a mixture of {tuple(mixture.shape)}, "
            f"not {tuple(sources.shape)}",
        )
        stft, (count, channels, samples) = self.stft, sources.shape[1:]
        if count < 2 or not 2 <= channels <= _MOST_CHANNELS or samples < _LEAST_WINDOWS * stft.fft_size:
            return sources

        bands = min(stft.fft_size // 2, _HIGHEST * stft.fft_size // stft.sample_rate) + 1
        peak = mixture.detach().abs().amax((1, 2), keepdim=True)[:, None] + 1e-30
        spectra = stft.analyse(torch.cat([mixture[:, None], sources], 1) / peak)[..., :bands, :].movedim(-2, 1)
        levels = (power(spectra[:, :, :1]).mean((3, 4), keepdim=True) + 1e-10).sqrt()  # (batch, band, 1, 1, 1)
        spectra = (spectra * levels.reciprocal()).contiguous()
        heard, start = spectra[:, :, 0], spectra[:, :, 1:]

        change = (self._refined(heard, start, levels) - start) * levels
        change = nn.functional.pad(change.movedim(1, -2), (0, 0, 0, stft.fft_size // 2 + 1 - bands))
        return sources + peak * stft.synthesise(change, mixture.shape[-1])

    def _refined(self, heard: Tensor, start: Tensor, levels: Tensor) -> Tensor:
        """Images like `start`, (batch, band, source, channel, frame). Both spectra have been divided by `levels`."""
        channels, masked = heard.shape[2], start.detach() * levels.detach()
        energies = power(masked).sum((1, 3, 4))  # (batch, source)
        is_active = energies >= _ACTIVE * energies.sum(1, keepdim=True)
        (nearest, farthest, drift), images = places(masked, is_active), start

        if self.rounds:
            # Streams that only pad an item must not keep it from being demixed, so the loudest are.
            loudest = energies.topk(min(channels, start.shape[2])).indices
            index = loudest[:, None, :, None, None]
            demixed = demix(heard, start.take_along_dim(index, 2), is_active.gather(1, loudest), self.rounds)
            demixed = torch.zeros_like(start).scatter(2, index.expand_as(demixed), demixed)
            can_demix = (is_active.sum(1) <= channels) & (nearest > _LEAST_DISTANCE) & (drift < _MOST_DRIFT * nearest)
            images = _where(can_demix, demixed, start)

        idle = start * ~is_active[:, None, :, None, None]
        images = wiener(heard - idle.sum(2), images, is_active, _WIENER_ROUNDS) + idle
        return _where(farthest > _LEAST_DISTANCE, images, start)


def _where(items: Tensor, chosen: Tensor, others: Tensor) -> Tensor:
    return torch.where(items[:, None, None, None, None], chosen, others)
