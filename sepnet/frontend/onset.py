"""The onset-offset filter of Smith (sections 2.1 and 2.2)."""

import math

import torch
from torch import Tensor, nn

from sepnet.frontend.filterbank import register
from sepnet.runtime.precision import full_precision
from sepnet.validation.conversion import plain_settings
from sepnet.validation.errors import require, require_positive


def filter_each(signals: Tensor, taps: Tensor) -> Tensor:
    """Causal FIR filtering of (..., channel, step) by (tap,) or (channel, tap), from silence."""
    length = signals.shape[-1]
    size = 1 << (length + taps.shape[-1]).bit_length()
    return torch.fft.irfft(torch.fft.rfft(signals, size) * torch.fft.rfft(taps, size), size)[..., :length]


class OnsetFilter(nn.Module):
    """O = (f(t, k) - f(t, k / r)) * s with f(x, y) = sqrt(y) exp(-y x^2) for t >= 0 (equation 1).

    A recent mean less an older one: positive where s rises, and zero where it is steady.

    Args:
        k: in 1/s^2.
        r: the ratio of the two Gaussians' variances.
        step: of the input, in seconds.
        learnable: train k.
    """

    log_k: Tensor

    @plain_settings
    def __init__(self, k: float = 1000.0, r: float = 1.2, step: float = 0.0005, learnable: bool = False) -> None:
        super().__init__()
        require_positive(k=k, step=step)
        require(r > 1, f"r must be above 1, not {r}")
        self.r, self.step = r, step
        self.taps = math.ceil(3.5 * math.sqrt(r / k) / step) + 1
        register(self, "log_k", torch.tensor(math.log(k)), learnable)

    @property
    def zero_crossing(self) -> float:
        """Of the filter, in seconds; also how long after a step in s the output peaks."""
        return math.sqrt(math.log(self.r) / (2 * math.exp(self.log_k.item()) * (1 - 1 / self.r)))

    def impulse(self) -> Tensor:
        """Scaled so that a unit step peaks at one."""
        exponent = -self.log_k.exp() * ((torch.arange(self.taps).to(self.log_k) + 0.5) * self.step).square()
        difference = exponent.softmax(0) - (exponent / self.r).softmax(0)
        return difference / difference.relu().sum()

    @full_precision
    def forward(self, envelopes: Tensor) -> Tensor:
        """(..., channel, step) -> the same."""
        return filter_each(envelopes, self.impulse().to(envelopes.dtype))


def compress(signal: Tensor) -> Tensor:
    """The logarithm, taken as zero under one."""
    return signal.clamp(min=1).log()
