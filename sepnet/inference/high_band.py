"""Share out the sound that lies above a model's Nyquist frequency."""

import functools
from itertools import pairwise

import torch
from torch import Tensor

from sepnet.frontend import STFT
from sepnet.models.masks import ratio_masks
from sepnet.runtime.precision import full_precision

_WINDOW = 0.016  # seconds
_TREBLE = (0.5, 0.75, 1.0)  # edges of the bands that are listened to, as shares of the model's Nyquist frequency
_PASSES = 12


@full_precision
def add_treble(sources: Tensor, mixture: Tensor, sample_rate: int, model_rate: int) -> None:
    """Add to the `sources`, (batch, source, channel, time), what they lack of the `mixture`, (batch, channel, time).

    Each bin of that rest is fitted as a sum of the sources' levels in their two highest bands, by the updates of NMF.
    So the high partials of a ring follow the ring, and a fricative follows the voice.
    """
    rest = mixture - sources.sum(1)
    stft = STFT(sample_rate, _WINDOW, _WINDOW / 2, taper="sqrt_hann").to(rest.device)
    output = stft.frequencies / (min(sample_rate, model_rate) / 2)
    bands = torch.stack([(low <= output) & (output < high) for low, high in pairwise(_TREBLE)]).to(rest)
    # A channel at a time: the spectra of eight at 192 kHz would take gigabytes.
    own, heard = (functools.reduce(torch.hypot, map(stft.magnitude, sound.unbind(-2))) for sound in (sources, rest))
    levels, heard = _unit_mean((bands @ own.square()).sqrt().flatten(1, 2)) + 1e-4, _unit_mean(heard) + 1e-9
    gains = heard.new_ones(*heard.shape[:2], levels.shape[1])
    for _ in range(_PASSES):
        gains = gains * ((heard / (gains @ levels)) @ levels.mT) / levels.sum(-1)[:, None] + 1e-12
    parts = gains.unflatten(2, (-1, len(bands))).transpose(1, 2) @ levels.unflatten(1, (-1, len(bands)))
    masks = ratio_masks(parts.square())
    for shared, channel in zip(sources.split(1, dim=2), rest.split(1, dim=1), strict=True):
        shared += stft.refilter(channel, masks)


def _unit_mean(values: Tensor) -> Tensor:
    return values / values.mean((1, 2), keepdim=True).clamp(min=1e-30)
