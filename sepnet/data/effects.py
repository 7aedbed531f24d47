"""What happens to a sound on its way to a file: a change of speed, a colour, a room, a band, a codec."""

import functools
import io
import random

import numpy as np
import soundfile
import torch
from torch import Tensor

from sepnet.data.resampling import resample

KNOTS = 8  # of the equaliser
CODECS = ("GSM610", "ULAW", "IMA_ADPCM")  # as libsndfile names them
_TELEPHONE_RATE = 8000


def equaliser(bins: int, spread: float, chance: random.Random) -> Tensor:
    """Smooth random gains, (bin,), whose standard deviation at the knots is `spread` dB."""
    decibels = torch.tensor([chance.gauss(0, spread) for _ in range(KNOTS)]) @ _knots(bins)
    return 10 ** (decibels / 20)


def band_pass(frequencies: Tensor, low: float, high: float, order: int = 8) -> Tensor:
    """Butterworth gains at `frequencies`; the upper edge is four times as steep, as an anti-alias filter is."""
    below = (low / frequencies.clamp(min=1.0)).clamp(max=10) ** (2 * order)
    above = (frequencies / high).clamp(max=2) ** (8 * order)
    return (1 + below + above).rsqrt()


def through_codec(sound: Tensor, sample_rate: int, codec: str) -> Tensor:
    """(time,) -> (time,), coded and decoded at 8 kHz with one of `CODECS`."""
    narrow = resample(sound, sample_rate, _TELEPHONE_RATE)
    scale = 2 * float(narrow.abs().max()) + 1e-9
    coded = io.BytesIO()
    soundfile.write(coded, (narrow / scale).numpy(), _TELEPHONE_RATE, codec, format="WAV")
    coded.seek(0)
    decoded: np.ndarray = soundfile.read(coded, len(narrow), dtype="float32", fill_value=0.0)[0]
    return resample(scale * torch.from_numpy(decoded), _TELEPHONE_RATE, sample_rate)[: len(sound)]


@functools.lru_cache(maxsize=256)
def _knots(bins: int) -> Tensor:
    """Triangles over the spectrum, closer at the low end: (knot, bin)."""
    places = (KNOTS - 1) * torch.linspace(0, 1, bins) ** 0.4
    return (1 - (places - torch.arange(KNOTS)[:, None]).abs()).relu()
