"""The everyday faults of a recording, made without the generators of training. Each is (time,), at any level."""

import math
from collections.abc import Callable

import torch
from scipy.signal import butter, sosfilt
from torch import Tensor

RATE = 16000


def _tone(hz: float, time: Tensor) -> Tensor:
    return torch.sin(2 * math.pi * hz * time)


def _hiss(time: Tensor) -> Tensor:
    return torch.randn(len(time), generator=torch.Generator().manual_seed(len(time)))


def _hiss_under(hz: float, time: Tensor) -> Tensor:
    return torch.from_numpy(sosfilt(butter(4, hz, fs=RATE, output="sos"), _hiss(time))).float()


# By the time of each sample in seconds.
NUISANCES: dict[str, Callable[[Tensor], Tensor]] = {
    "mains hum at 50 Hz": lambda time: _tone(50, time),
    "a buzz at 60 Hz": lambda time: torch.stack([_tone(60 * n, time) / n for n in range(1, 40, 2)]).sum(0),
    "a whine at 5.5 kHz": lambda time: _tone(5500, time),
    "gusts of wind": lambda time: _hiss_under(120, time) * (1 + _tone(0.7, time)) ** 2,
    "thumps": lambda time: _tone(70, time) * torch.exp(-25 * (time % 1.3)),
    "crackle": lambda time: _hiss(time) * (_hiss(time).roll(1) > 3),
    "a fan that starts halfway": lambda time: _hiss_under(1500, time) * (time > time[-1] / 2),
    "an offset that jumps": lambda time: (time - time[-1] / 2).sign(),
}
