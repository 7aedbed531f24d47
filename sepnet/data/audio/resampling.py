"""Change the rate of audio, whole or in blocks."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn

from sepnet.runtime.precision import full_precision
from sepnet.runtime.torchaudio_check import import_torchaudio
from sepnet.validation.conversion import as_floats, as_rate

_LARGEST_TABLE = 1 << 20  # entries of the polyphase filter


@full_precision
def resample(audio: Tensor, source_rate: int, target_rate: int) -> Tensor:
    """(..., time) at one rate -> at another."""
    audio, source_rate, target_rate = as_floats("audio", audio), as_rate(source_rate), as_rate(target_rate)
    if source_rate == target_rate:
        return audio
    common = math.gcd(source_rate, target_rate)
    down, up = source_rate // common, target_rate // common
    if down * up <= _LARGEST_TABLE:
        return import_torchaudio().functional.resample(
            audio.contiguous(), down, up, lowpass_filter_width=32, rolloff=0.97, resampling_method="sinc_interp_kaiser"
        )
    # Rates such as 44,101 Hz would need a table of gigabytes.
    periods = audio.shape[-1] // down + 2
    spectrum = torch.fft.rfft(audio, periods * down, norm="forward")
    return torch.fft.irfft(spectrum, periods * up, norm="forward")[..., : -(-audio.shape[-1] * up // down)]


def windows(blocks: Iterable[Tensor], size: int, overlap: int, slack: int = 0) -> Iterator[tuple[Tensor, bool]]:
    """Regroup blocks of (..., time) as (window, is_last). The last may be `slack` samples longer."""
    held: list[Tensor] = []
    for block in blocks:
        held.append(block)
        while sum(part.shape[-1] for part in held) > size + slack:
            joined = torch.cat(held, -1) if len(held) > 1 else held[0]
            yield joined[..., :size], False
            held = [joined[..., size - overlap :]]
    yield torch.cat(held, -1), True


def resample_blocks(blocks: Iterable[Tensor], source_rate: int, target_rate: int) -> Iterator[Tensor]:
    """As `resample`, ten seconds at a time, with a second of context on each side."""

    def padded() -> Iterator[Tensor]:
        for number, block in enumerate(blocks):
            yield block if number else nn.functional.pad(block, (source_rate, 0))

    for window, is_last in windows(padded(), 12 * source_rate, 2 * source_rate):
        yield resample(window, source_rate, target_rate)[..., target_rate : None if is_last else -target_rate]
