"""Share out the sound that lies above a model's Nyquist frequency."""

from itertools import pairwise

import torch
from torch import Tensor

from sepnet.frontend import STFT
from sepnet.models.masks import ratio_masks

_WINDOW = 0.016  # seconds
_TREBLE = (0.5, 0.75, 1.0)  # edges of the bands that are listened to, as shares of the model's Nyquist frequency
_PASSES = 12


def share_treble(rest: Tensor, sources: Tensor, sample_rate: int, model_rate: int) -> Tensor:
    """Split `rest`, (batch, channel, time), among the `sources`, (batch, source, channel, time).

    Each of its bins is fitted as a sum of the sources' levels in their two highest bands, by the updates of NMF.
    So the high partials of a ring follow the ring, and a fricative follows the voice.
    """
    stft = STFT(sample_rate, _WINDOW, _WINDOW / 2, taper="sqrt_hann").to(rest.device)
    place = stft.frequencies / (min(sample_rate, model_rate) / 2)
    bands = torch.stack([(low <= place) & (place < high) for low, high in pairwise(_TREBLE)]).to(rest)
    levels = _unit_mean((bands @ stft.magnitude(sources).square().sum(2)).sqrt().flatten(1, 2)) + 1e-4
    heard = _unit_mean(stft.magnitude(rest).norm(dim=1)) + 1e-9
    gains = heard.new_ones(*heard.shape[:2], levels.shape[1])
    for _ in range(_PASSES):
        gains = gains * ((heard / (gains @ levels)) @ levels.mT) / levels.sum(-1)[:, None] + 1e-12
    parts = gains.unflatten(2, (-1, len(bands))).transpose(1, 2) @ levels.unflatten(1, (-1, len(bands)))
    return stft.refilter(rest, ratio_masks(parts.square()))


def _unit_mean(values: Tensor) -> Tensor:
    return values / values.mean((1, 2), keepdim=True).clamp(min=1e-30)
