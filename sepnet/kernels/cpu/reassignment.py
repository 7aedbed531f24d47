"""Reassignment on the CPU, in one pass over the two spectra."""

import math

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor

from sepnet.kernels.cpu.launch import finite_kernel, launch


@finite_kernel
def _reassign(
    first: int, last: int, spectra: ndarray, derived: ndarray, size: int, scale: float, maps: ndarray
) -> None:
    points, bins = spectra.shape[1] // 2, maps.shape[1]
    power, place = np.empty(points, float32), np.empty(points, np.uint32)
    per_point, per_radian, top = float32(scale / size), float32(scale / (2 * math.pi)), float32(bins - 1)
    for frame in range(first, last):
        plain, sloped, own = spectra[frame], derived[frame], maps[frame]
        for n in range(np.uint64(points)):
            even, odd = np.uint64(2) * n, np.uint64(2) * n + np.uint64(1)
            power[n] = plain[even] * plain[even] + plain[odd] * plain[odd]
            shift = (sloped[odd] * plain[even] - sloped[even] * plain[odd]) / (power[n] + float32(1e-20))
            at = float32(n) * per_point - shift * per_radian
            at = at if at > float32(0) else float32(0)
            place[n] = np.int32(at if at < top else top)
        for n in range(np.uint64(points)):
            own[place[n]] += power[n]


def reassign(spectrum: Tensor, derived: Tensor, size: int, scale: float, bins: int) -> Tensor:
    maps = spectrum.real.new_zeros(*spectrum.shape[:-1], bins + 1)
    pairs = (torch.view_as_real(values).reshape(-1, 2 * values.shape[-1]) for values in (spectrum, derived))
    launch(_reassign, maps[..., 0].numel(), *pairs, size, scale, maps.view(-1, bins + 1))
    return maps[..., :-1]
