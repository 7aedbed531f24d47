"""Change the rate of audio, whole or in blocks."""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from sepnet.data.audio.windowing import windows
from sepnet.kernels.fourier_resampling import by_spectrum
from sepnet.runtime.precision import full_precision
from sepnet.runtime.torchaudio_check import import_torchaudio
from sepnet.validation.conversion import as_floats, as_rate

_LARGEST_TABLE = 1 << 20  # entries of the polyphase filter
_LEAST_PHASES = 32


@full_precision
def resample(audio: Tensor, source_rate: int, target_rate: int) -> Tensor:
    """(..., time) at one rate -> at another."""
    audio, source_rate, target_rate = as_floats("audio", audio), as_rate(source_rate), as_rate(target_rate)
    if source_rate == target_rate:
        return audio
    common = math.gcd(source_rate, target_rate)
    down, up = source_rate // common, target_rate // common
    if down * up > _LARGEST_TABLE:  # rates such as 44,101 Hz would need a table of gigabytes
        return by_spectrum(audio, up, down)
    filters, reach = _polyphase(import_torchaudio(), down, up, audio.dtype, audio.device)
    stride, length = len(filters) // up * down, -(-audio.shape[-1] * up // down)
    rows = audio.reshape(math.prod(audio.shape[:-1]), 1, audio.shape[-1])
    phases = nn.functional.conv1d(nn.functional.pad(rows, (reach, reach + stride)), filters, stride=stride)
    return phases.mT.flatten(1)[:, :length].reshape(*audio.shape[:-1], length)


@lru_cache(maxsize=8)
def _polyphase(torchaudio: Any, down: int, up: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, int]:
    """Torchaudio's filters, (phase, 1, tap), and their reach. Making them takes longer than a live step.

    A convolution with few outputs is slow, so the phases of several periods are laid side by side.
    """
    with torch.inference_mode(False):
        design = torchaudio.transforms.Resample(down, up, "sinc_interp_kaiser", 32, 0.97, dtype=dtype)
        periods = -(-_LEAST_PHASES // up)
        shifted = [nn.functional.pad(design.kernel, (n * down, (periods - 1 - n) * down)) for n in range(periods)]
        return torch.cat(shifted).to(device), design.width


def resample_blocks(blocks: Iterable[Tensor], source_rate: int, target_rate: int) -> Iterator[Tensor]:
    """As `resample`, ten seconds at a time, with a second of context on each side."""

    def padded() -> Iterator[Tensor]:
        for number, block in enumerate(blocks):
            yield block if number else nn.functional.pad(block, (source_rate, 0))

    for window, is_last in windows(padded(), 12 * source_rate, 2 * source_rate):
        yield resample(window, source_rate, target_rate)[..., target_rate : None if is_last else -target_rate]
