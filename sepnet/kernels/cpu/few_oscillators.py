"""Only those units of a map that can fire in time, which on a sparse map are a few in a hundred.

While a unit is silent, y falls as exp(-epsilon t), and the unit cannot jump before y has fallen to its total input. One
whose input, with all that the others could give it, stays under the last y is never heard, and can be left out.
"""

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor

from sepnet.kernels.cpu.launch import finite_kernel, launch
from sepnet.kernels.cpu.oscillators import by_source, run_units
from sepnet.kernels.oscillators import Dynamics, Firing, OscillatorState

_NOISE_MARGIN = 3.0  # standard deviations


@finite_kernel
def _recruit(shortfall: ndarray, sources: ndarray, gains: ndarray, reach: ndarray) -> ndarray:
    """Which units may fire: those that need no help, and then those whom the others could give enough."""
    can_fire = shortfall <= 0
    waiting, grew = np.flatnonzero((shortfall <= reach) & ~can_fire), True
    while grew:
        grew = False
        for unit in waiting:
            if not can_fire[unit]:
                offered = float32(0)
                for link in range(sources.shape[1]):
                    offered += gains[unit, link] * float32(can_fire[np.uint32(sources[unit, link])])
                if offered >= shortfall[unit]:
                    can_fire[unit] = grew = True
    return can_fire


@finite_kernel
def _fire(
    first: int, last: int, inputs: ndarray, sources: ndarray, gains: ndarray, reach: ndarray, selectivity: float32,
    shortfalls: ndarray, xs: ndarray, ys: ndarray, zs: ndarray, noise: ndarray, constants: ndarray, clock: int,
    steps: int, totals: ndarray, spikes: ndarray,
) -> None:  # fmt: skip
    population, links = sources.shape
    number = np.empty(population, np.int64)
    for item in range(first, last):
        can_fire = _recruit(shortfalls[item], sources, gains, reach)
        indices = np.flatnonzero(can_fire).astype(np.uint32)
        units, p = len(indices), inputs[item]
        if not units:
            continue
        number[indices] = np.arange(units)
        heard, weights = np.empty((links, units), np.int64), np.zeros((1, links * units), float32)
        for unit in range(units):
            own = indices[unit]
            for link in range(links):
                other = sources[own, link]
                heard[link, unit] = unit  # padding
                if other != own and can_fire[other]:
                    heard[link, unit] = number[other]
                    weights[0, link * units + unit] = gains[own, link] * np.exp(-selectivity * abs(p[other] - p[own]))
        edges, order, targets = by_source(heard)
        drive, x, y = (
            p[indices].reshape(1, -1),
            xs[item % len(xs)][indices].reshape(1, -1),
            ys[item % len(ys)][indices].reshape(1, -1),
        )
        total, last_spike = np.zeros((1, units), float32), np.full((1, units), -1, float32)
        run_units(
            0, 1, drive, weights, edges, order, targets, x, y, zs[item : item + 1].copy(), noise, constants, clock,
            steps, total, last_spike, indices, population,
        )  # fmt: skip
        totals[item][indices], spikes[item][indices] = total[0], last_spike[0]


def fire(
    inputs: Tensor, sources: Tensor, gains: Tensor, selectivity: float, state: OscillatorState, noise: Tensor,
    dynamics: Dynamics, steps: int,
) -> Firing:  # fmt: skip
    """`sources` and `gains` are (unit, link); a link weighs its gain times exp(-selectivity |p_i - p_j|)."""
    shared = state.x.stride(0) == state.y.stride(0) == 0  # as from `resting`, so one row serves all
    x, y = (values[:1] if shared else values for values in state[:2])
    least_y = y.minimum(y * (1 - dynamics.step * dynamics.epsilon) ** steps)
    needed = (least_y - _NOISE_MARGIN * dynamics.noise - max(0.0, -dynamics.inhibition)).masked_fill(x > -1, -torch.inf)
    shortfalls = needed - inputs  # a unit that is past -1 is on its way, and needs nothing
    totals, spikes = torch.zeros_like(inputs), torch.full_like(inputs, -1.0)
    wiring = sources, gains, gains.sum(1), float32(selectivity), shortfalls
    constants = torch.tensor(dynamics, dtype=torch.float32)
    launch(_fire, len(inputs), inputs, *wiring, x, y, state.z, noise, constants, state.clock, steps, totals, spikes)
    return Firing(totals / steps, spikes)
