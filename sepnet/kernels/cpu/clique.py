"""Fully connected oscillators whose weights never leave the cache.

With a_i = exp(selectivity p_i), a likeness exp(-selectivity |p_i - p_j|) is the lesser of a_i / a_j and a_j / a_i.
"""

import numpy as np
import torch
from numpy import float32, ndarray, uint64
from torch import Tensor

from sepnet.kernels.cpu.lanes import LANES
from sepnet.kernels.cpu.launch import finite_kernel, launch
from sepnet.kernels.cpu.oscillators import run_units
from sepnet.kernels.dispatch import copies
from sepnet.kernels.oscillators import Dynamics, Firing, OscillatorState

WIDEST = 60.0  # selectivity times the range of the inputs; past it, the ratios would leave float32


@finite_kernel
def _weigh(rising: ndarray, falling: ndarray, strength: float32, weights: ndarray) -> None:
    """Fill the `weights`, (source, target)."""
    units = uint64(len(rising))
    scales = np.full(units, -1, float32)  # less each unit's likeness to itself
    for source in range(units):
        up, down = rising[source], falling[source]
        for target in range(units):
            scales[target] += min(up * falling[target], down * rising[target])
    scales[:] = strength / np.maximum(scales, float32(1))
    for source in range(units):
        up, down = rising[source], falling[source]
        for target in range(units):
            weights[source, target] = scales[target] * min(up * falling[target], down * rising[target])
        weights[source, source] = 0


@finite_kernel
def _fire(
    first: int, last: int, inputs: ndarray, rising: ndarray, falling: ndarray, strength: float32, xs: ndarray,
    ys: ndarray, zs: ndarray, noise: ndarray, constants: ndarray, clock: int, steps: int, totals: ndarray,
    spikes: ndarray,
) -> None:  # fmt: skip
    units, none = inputs.shape[1], np.empty(0, np.uint32)
    weights = np.empty((units, units), float32)
    for item in range(first, last):
        own = slice(item, item + 1)
        _weigh(rising[item], falling[item], strength, weights)
        run_units(
            0, 1, inputs[own], weights.reshape(1, -1), none, none, none, xs[own], ys[own], zs[own], noise, constants,
            clock, steps, totals[own], spikes[own], none, units,
        )  # fmt: skip


def fire(
    inputs: Tensor, strength: float, selectivity: float, state: OscillatorState, noise: Tensor, dynamics: Dynamics,
    steps: int,
) -> tuple[Firing, Tensor]:  # fmt: skip
    """The firing, and the last x."""
    exponents = selectivity * (inputs - inputs.amin(1, keepdim=True))
    (x, y, z), noise = copies(*state[:3]), torch.nn.functional.pad(noise, (0, LANES))
    totals, spikes = torch.zeros_like(x), torch.full_like(x, -1.0)
    links, constants = (exponents.exp(), (-exponents).exp(), float32(strength)), torch.tensor(dynamics, dtype=x.dtype)
    launch(_fire, len(inputs), inputs, *links, x, y, z, noise, constants, state.clock, steps, totals, spikes)
    return Firing(totals / steps, spikes), x
