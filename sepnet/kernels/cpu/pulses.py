"""The frequency-pulse converter on the CPU, in one pass."""

import torch
from numpy import float32, ndarray, uint64
from torch import Tensor

from sepnet.kernels.cpu.launch import kernel, launch


@kernel
def _convert(first: int, last: int, bands: ndarray, open_for: ndarray, period: int, pulses: ndarray) -> None:
    for row in range(first, last):
        band, own = bands[row], pulses[row]
        for number in range(open_for.shape[1]):
            start = number * period
            for t in range(uint64(max(1, start)), uint64(min(len(band), start + open_for[row, number]))):
                own[t] = (band[t] > float32(0)) & (band[t - uint64(1)] <= float32(0))


def upward_crossings(bands: Tensor, open_for: Tensor, period: int) -> Tensor:
    flat, pulses = bands.reshape(-1, bands.shape[-1]), torch.zeros(bands.shape, dtype=torch.bool)
    launch(_convert, len(flat), flat, open_for.reshape(len(flat), -1), period, pulses.view(flat.shape))
    return pulses


@kernel
def _shut(first: int, last: int, pulses: ndarray, open_for: ndarray) -> None:
    for row in range(first, last):
        for t in range(uint64(open_for[row]), uint64(pulses.shape[1])):
            pulses[row, t] = False


def shut_gates(crossings: Tensor, open_for: Tensor, period: int) -> Tensor:
    """In place, for whole periods."""
    pulses = crossings.contiguous()
    launch(_shut, open_for.numel(), pulses.view(-1, period), open_for.flatten())
    return pulses
