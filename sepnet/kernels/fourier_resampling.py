"""Resampling by cutting or padding the spectrum, which needs no table of filters."""

import torch
from torch import Tensor


def by_spectrum(sound: Tensor, up: int, down: int, multiple: int = 1) -> Tensor:
    """(..., time) at `up / down` times the rate. The FFTs' sizes are a `multiple`, which can make them quick."""
    if up == down:
        return sound
    periods = (sound.shape[-1] // (down * multiple) + 2) * multiple
    spectrum = torch.fft.rfft(sound, periods * down, norm="forward")
    return torch.fft.irfft(spectrum, periods * up, norm="forward")[..., : -(-sound.shape[-1] * up // down)]
