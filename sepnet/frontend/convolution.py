"""One signal through many FIR filters, by overlap-save FFT convolution."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from sepnet.kernels.blocks import items_at_once


def convolve_in_groups(
    waveform: Tensor, filters: Tensor, length: int, advance: int = 0
) -> Iterator[tuple[slice, Tensor]]:
    """Yield (bands, output) for a few filters at a time, so that callers can reduce while in cache.

    Args:
        waveform: (..., time).
        filters: (band, tap), real or complex.
        length: output samples wanted.
        advance: output samples to skip; for zero phase, the filters' delay.
    """
    taps = filters.shape[-1]
    size = 1 << (min(4 * taps, length + taps) - 1).bit_length()
    step = size - taps + 1
    blocks = -(-length // step)
    before = taps - 1 - advance
    after = blocks * step + advance - waveform.shape[-1]
    windows = nn.functional.pad(waveform, (before, after)).unfold(-1, size, step)

    fft, ifft = (torch.fft.fft, torch.fft.ifft) if filters.is_complex() else (torch.fft.rfft, torch.fft.irfft)
    spectra = fft(windows)[..., None, :, :]
    responses = fft(filters, size)[:, None] / size
    group = items_at_once(windows.numel(), waveform, waveform[..., 0].numel())
    for first in range(0, len(filters), group):
        bands = slice(first, min(first + group, len(filters)))
        filtered = ifft(spectra * responses[bands], size, norm="forward")
        yield bands, filtered[..., taps - 1 :].flatten(-2)[..., :length]


def convolve(waveform: Tensor, filters: Tensor, length: int, advance: int = 0) -> Tensor:
    """(..., time) and (band, tap) -> (..., band, length)."""
    groups = convolve_in_groups(waveform, filters, length, advance)
    if torch.is_grad_enabled() and (waveform.requires_grad or filters.requires_grad):
        return torch.cat([part for _, part in groups], dim=-2)
    output = waveform.new_empty(*waveform.shape[:-1], len(filters), length, dtype=filters.dtype)
    for bands, part in groups:
        output[..., bands, :] = part
    return output
