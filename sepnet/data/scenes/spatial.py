"""Place mono sound between two microphones."""

import torch
from torch import Tensor

from sepnet.runtime.precision import full_precision


@full_precision
def at_lag(sound: Tensor, lag_ms: float, sample_rate: int) -> Tensor:
    """(time,) -> (2, time), with the left channel `lag_ms` ahead of the right."""
    size = 2 * len(sound) + 2 * round(abs(lag_ms) * sample_rate / 1000)
    delays = torch.tensor([[-0.5], [0.5]], dtype=torch.float64) * lag_ms / 1000
    shift = torch.exp(-2j * torch.pi * torch.fft.rfftfreq(size, 1 / sample_rate, dtype=torch.float64) * delays)
    return torch.fft.irfft(torch.fft.rfft(sound.double(), size) * shift, size)[:, : len(sound)].to(sound.dtype)


@full_precision
def through(sound: Tensor, responses: Tensor) -> Tensor:
    """(time,) through impulse responses, (channel, tap) -> (channel, time)."""
    size = 1 << (len(sound) + responses.shape[-1]).bit_length()
    return torch.fft.irfft(torch.fft.rfft(sound, size) * torch.fft.rfft(responses, size), size)[:, : len(sound)]


def with_reverberation(
    responses: Tensor, sample_rate: int, t60: float, direct_to_reverberant: float, seed: int = 0
) -> Tensor:
    """Add a tail of decaying noise, unrelated between the channels; `t60` is in seconds and the ratio in dB."""
    time = torch.arange(round(t60 * sample_rate)) / sample_rate
    noise = torch.randn(len(responses), len(time), generator=torch.Generator().manual_seed(seed))
    tail = noise * 10 ** (-3 * time / t60) * (time > 0.005)
    tail = tail / tail.norm() * 10 ** (-direct_to_reverberant / 20) * 2**0.5
    tail[:, 0] = 1
    return torch.stack([through(room, direct[None])[0] for room, direct in zip(tail, responses, strict=True)])
