"""What happens to a sound on its way to a file: a change of speed, a colour, a room, a band, a codec."""

import functools
import io
import random
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor, nn

from sepnet.data.audio.cache import SoundCache
from sepnet.data.audio.resampling import resample

KNOTS = 8  # of the equaliser
CODECS = ("GSM610", "ULAW", "IMA_ADPCM")  # as libsndfile names them
BANDS = ((300, 3400), (60, 3900), (100, 7000))  # Hz: telephones, 8 kHz files, wide-band calls
_TELEPHONE_RATE = 8000
SPEED_STEPS = 50  # to double the speed; keeps FFT sizes smooth
_DRIVE = (0.4, 2.5)  # the RMS, as a multiple of the level at which it clips
_NEIGHBOURS = 2  # files either side, which by their names are most often other places in the same room
_NEAREST = 3.0  # the strongest direct path that is added to a response of unit energy


class Rooms:
    """Impulse responses, in the order of their names."""

    def __init__(self, files: Sequence[Path], sounds: SoundCache) -> None:
        self.files, self.sounds = files, sounds

    def __bool__(self) -> bool:
        return bool(self.files)

    def transfer_functions(self, count: int, samples: int, chance: random.Random) -> Tensor:
        """From `count` places in one room, (place, bin). An added direct path stands for a nearer microphone."""
        middle = chance.randrange(len(self.files))
        nearness = chance.uniform(0, _NEAREST)
        functions = []
        for file in chance.choices(self.files[max(0, middle - _NEIGHBOURS) : middle + _NEIGHBOURS + 1], k=count):
            response = chance.choice(self.sounds.channels(file).unbind())  # their mean would have several direct paths
            response = nn.functional.normalize(response[int(response.abs().argmax()) :], dim=0)
            direct = nearness * chance.uniform(0.5, 1) * response[0].sign()
            functions.append(torch.fft.rfft(response, samples) + direct)
        return torch.stack(functions)


def length_at_speed(samples: int, speed: float) -> int:
    """How much sound fills `samples` when it is played faster by the share `speed`."""
    return samples + samples * round(speed * SPEED_STEPS) // SPEED_STEPS


def spectrum_as(sound: Tensor, samples: int) -> Tensor:
    """The spectrum of (time,), played faster or slower, and so higher or lower, to last `samples`."""
    spectrum = torch.fft.rfft(sound)
    return nn.functional.pad(spectrum, (0, samples // 2 + 1 - len(spectrum)))


def overdriven(sound: Tensor, chance: random.Random) -> Tensor:
    """A sound of unit power, clipped hard or softly as by too much gain, and at its own power again."""
    driven = sound * chance.uniform(*_DRIVE)
    clipped = driven.tanh() if chance.random() < 0.5 else driven.clamp(-1, 1)
    return nn.functional.normalize(clipped, dim=0) * sound.norm()


def equaliser(bins: int, spread: float, chance: random.Random) -> Tensor:
    """Smooth random gains, (bin,), whose standard deviation at the knots is `spread` dB."""
    decibels = torch.tensor([chance.gauss(0, spread) for _ in range(KNOTS)]) @ triangles(bins, KNOTS)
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
def triangles(bins: int, knots: int) -> Tensor:
    """Triangles over the spectrum, closer at the low end: (knot, bin)."""
    positions = (knots - 1) * torch.linspace(0, 1, bins) ** 0.4
    return (1 - (positions - torch.arange(knots)[:, None]).abs()).relu()
