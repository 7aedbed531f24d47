"""A second pass, which hears what the masks let through and mends what a mask cannot.

Where the harmonics of two voices share a cell, no share of that cell has either one's phase. So each source also gets
a complex filter over the cell and its four neighbours, as in Mack and Habets, "Deep Filtering: Signal Extraction and
Reconstruction Using Complex Time-Frequency Filters":

    S_k(t, f) = M_k(t, f) X(t, f) + sum_n G_kn(t, f) X(t + t_n, f + f_n)

The filters G add up to zero over the sources k, so the sources still add up to the mixture X.
"""

import torch
from torch import Tensor, nn

from sepnet.frontend import STFT
from sepnet.kernels.blocks import items_at_once, may_hold_for_any
from sepnet.models.coherence.grid import (
    BINS,
    PATCH,
    PATCHES,
    WIDTH,
    PatchEmbedding,
    grid_blocks,
    neighbour,
    phase_steps,
    phasors,
    power_of,
    zeroed,
)
from sepnet.models.layers import running_mean
from sepnet.runtime.precision import full_precision

_TAPS = (0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)  # t_n and f_n
_INPUTS = 13  # for each cell of each source
_DECIMATION = 4  # the bins that are filtered fit into a quarter of the rate
_SYLLABLE = 8  # frames either side, over which the level is taken
_USUAL_POWER = 4.0  # of these bins, in a clip whose cells have unit power
_FLOOR = 1e-3  # under the logarithm
_SOUNDING = 1e-3  # of the mixture's power, at which a source gets half its filter
_SILENT = 1e-5  # the same, under which it gets none, and so stays silent
_GAIN = 0.6  # on the network's outputs


class DeepFilter(nn.Module):
    """One network serves every source, so there may be any number of them.

    Args:
        stft: that of the masks.
        depth: pairs of blocks in the network.
    """

    def __init__(self, stft: STFT, depth: int) -> None:
        super().__init__()
        window, hop = stft.fft_size / stft.sample_rate, stft.hop_length / stft.sample_rate
        self.low_band = STFT(stft.sample_rate // _DECIMATION, window, hop)
        to_filters = zeroed(nn.Linear(WIDTH, PATCH * len(_TAPS) * 2))
        self.network = nn.Sequential(PatchEmbedding(_INPUTS), grid_blocks(depth), to_filters)

    def forward(self, heard: Tensor, masks: Tensor, spectra: Tensor) -> Tensor:
        """What is added to the lowest `BINS` of each masked source: complex (batch, source, channel, bin, frame).

        Args:
            heard: the STFT that the masks were made for, (batch, bin, frame).
            masks: (batch, source, bin, frame).
            spectra: the STFT of each channel, (batch, channel, bin, frame). All get the same filters.
        """
        presence = _presence(heard[:, None, :BINS], masks[:, :, :BINS])
        taps = torch.stack([neighbour(spectra.mT[..., :BINS], *offset) for offset in _TAPS], -1)
        at_once = items_at_once(presence[:, 0].numel() * PATCHES * WIDTH, presence, len(presence))
        groups = zip(masks.split(at_once, 1), presence.split(at_once, 1), strict=True)
        wanted = torch.cat([self._wanted(heard, *group, taps) for group in groups], 1)

        weights = presence[:, :, None, :, None]
        usual = (weights * wanted).sum(1, keepdim=True) / (weights.sum(1, keepdim=True) + 1e-12)
        return (_GAIN * weights * (wanted - usual)).mT

    def _wanted(self, heard: Tensor, masks: Tensor, presence: Tensor, taps: Tensor) -> Tensor:
        """What each source would add for itself, (batch, source, channel, frame, bin).

        The `taps` are each cell's neighbours, (batch, channel, frame, bin, tap).
        """
        if not may_hold_for_any(presence):  # of many talkers, few speak in one chunk
            return taps.new_zeros(*masks.shape[:2], *taps.shape[1:-1])
        inputs = self._listen(heard, masks)
        filters = self.network(inputs.flatten(0, 1)).to(inputs.dtype).reshape(*inputs.shape[:-1], len(_TAPS), 2)
        return (torch.view_as_complex(filters)[:, :, None] * taps[:, None]).sum(-1)

    @full_precision
    def _listen(self, heard: Tensor, masks: Tensor) -> Tensor:
        """The network's inputs, (batch, source, frame, bin, input)."""
        stft, frames = self.low_band, heard.shape[-1]
        low = slice(stft.fft_size // 2 + 1)
        masked = (masks[:, :, low] * heard[:, None, low]).to(heard.dtype)
        # Turned into sound and analysed again, a source already has a phase of its own.
        own = stft.analyse(stft.synthesise(masked, (frames - 1) * stft.hop_length)).mT[..., :BINS]
        whole = heard.mT[:, None, :, :BINS]
        scale = (_level(power_of(whole).mean(-1)) + _FLOOR).rsqrt()[..., None]
        own, whole = own * scale, whole * scale

        rest = whole - own
        powers = torch.stack([power_of(own), power_of(rest), power_of(whole).expand(own.shape)], -1)
        lead = 2 * (own - rest) * phasors(whole).conj() * (powers.sum(-1) + _FLOOR).rsqrt()
        levels = 1 + 0.35 * torch.log(powers + _FLOOR)  # roughly centred, and of unit spread
        steps = phase_steps(own), phase_steps(whole).expand(*own.shape, -1)
        return torch.cat([levels, torch.view_as_real(lead), *steps], -1)


@full_precision
def _presence(heard: Tensor, masks: Tensor) -> Tensor:
    """How far each source sounds, from 0 to 1: (batch, source, frame)."""
    power = power_of(heard)
    share = _level((masks.square() * power).mean(2)) / (_level(power.mean(2)) + _FLOOR)
    return (share - _SILENT).relu() / (share + _SOUNDING)


def _level(power: Tensor) -> Tensor:
    """The power around each frame, beside that of the whole clip: (..., frame) -> the same."""
    return running_mean(power, _SYLLABLE) / _USUAL_POWER
