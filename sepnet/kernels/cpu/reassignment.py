"""Reassignment on the CPU, from one FFT of the untapered frames.

The Hamming taper and its derivative are a constant and one cycle of a sinusoid, so each spectrum is a sum over three
neighbouring points of the untapered one. The frame's mean is its first point.
"""

import math

import numpy as np
import torch
from numpy import float32, ndarray, uint64
from torch import Tensor

from sepnet.kernels.cpu.launch import finite_kernel, launch


@finite_kernel
def _reassign(first: int, last: int, spectra: ndarray, size: int, scale: float, maps: ndarray) -> None:
    points, bins, one, two = spectra.shape[1] // 2, maps.shape[1], uint64(1), uint64(2)
    real, imaginary = np.empty(points + 2, float32), np.empty(points + 2, float32)
    power, index = np.empty(points, float32), np.empty(points, np.uint32)
    per_point, top = float32(scale / size), float32(bins - 1)
    c, s = (
        float32(0.23 * math.cos(math.pi / size)),
        float32(0.23 * math.sin(math.pi / size)),
    )  # the taper is half a sample on
    for frame in range(first, last):
        for n in range(uint64(points)):
            real[n + one], imaginary[n + one] = spectra[frame, two * n], spectra[frame, two * n + one]
        real[1] = 0
        real[0], imaginary[0] = real[2], -imaginary[2]
        real[-1], imaginary[-1] = real[-3], -imaginary[-3]
        for n in range(uint64(points)):
            # The point below turned one way, and the point above turned the other.
            below_r, below_i = c * real[n] - s * imaginary[n], c * imaginary[n] + s * real[n]
            above_r, above_i = c * real[n + two] + s * imaginary[n + two], c * imaginary[n + two] - s * real[n + two]
            x = float32(0.54) * real[n + one] - below_r - above_r
            y = float32(0.54) * imaginary[n + one] - below_i - above_i
            power[n] = x * x + y * y
            # derived = (2 pi / size) (below - above) / i, and the shift is Im(derived / spectrum) / (2 pi)
            shift = -((below_r - above_r) * x + (below_i - above_i) * y) / (power[n] + float32(1e-20))
            at = (float32(np.int32(n)) - shift) * per_point
            at = at if at > float32(0) else float32(0)
            index[n] = np.int32(at if at < top else top)
        for n in range(uint64(points)):
            maps[frame, index[n]] += power[n]


def reassign(frames: Tensor, scale: float, bins: int) -> Tensor:
    maps, spectra = frames.new_zeros(*frames.shape[:-1], bins + 1), torch.view_as_real(torch.fft.rfft(frames))
    launch(
        _reassign,
        maps[..., 0].numel(),
        spectra.flatten(-2).flatten(0, -2),
        frames.shape[-1],
        scale,
        maps.view(-1, bins + 1),
    )
    return maps[..., :-1]
