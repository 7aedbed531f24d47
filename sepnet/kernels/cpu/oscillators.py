"""Oscillators on the CPU.

A unit crosses zero twice in thousands of steps, so the coupling is updated at crossings only, and the
step itself is a short vectorised loop that stays in cache. A quintic stands in for tanh(x / beta): with a
small beta they differ only for the few steps of a jump.
"""

import numpy as np
import torch
from numpy import float32, ndarray, uint64
from torch import Tensor

from sepnet.kernels.cpu.launch import finite_kernel, launch
from sepnet.kernels.dispatch import copies
from sepnet.kernels.oscillators import NOISE_SPAN, NOISE_STRIDE, Dynamics, Firing, Links, OscillatorState


@finite_kernel
def _step(
    x: ndarray, y: ndarray, drive: ndarray, noise: ndarray, offset: int, bias: float32, dt: float32, rate: float32,
    gamma: float32, steepness: float32, above: ndarray,
) -> None:  # fmt: skip
    limit = float32(1)
    # Unsigned indices spare the test for negative ones, which would stop vectorisation.
    for i in range(uint64(len(x))):
        old = x[i]
        u = old * steepness
        u = u if u < limit else limit
        u = u if u > -limit else -limit
        v = u * u
        tanh = u * (float32(1.875) + v * (float32(-1.25) + float32(0.375) * v))
        new = old + dt * (old * (float32(3) - old * old) + bias - y[i] + drive[i] + noise[i + uint64(offset)])
        x[i], above[i] = new, new > float32(0)
        y[i] += rate * (gamma + gamma * tanh - y[i])


@finite_kernel
def _add(drive: ndarray, sign: float32, weights: ndarray, first: int) -> None:
    for i in range(uint64(len(drive))):
        drive[i] += sign * weights[first + i]


@finite_kernel
def run_units(
    first: int, last: int, drives: ndarray, weights: ndarray, edges: ndarray, order: ndarray, targets: ndarray,
    xs: ndarray, ys: ndarray, zs: ndarray, noise: ndarray, constants: ndarray, clock: int, steps: int,
    totals: ndarray, spikes: ndarray, places: ndarray, population: int,
) -> None:  # fmt: skip
    """Where these units are only some of the `population`, `places` are their numbers in it; else it is empty.

    Without `edges`, every unit hears every other, and `weights` is by source.
    """
    dt, epsilon, gamma, beta, _, inhibition, zeta, xi, theta = constants
    units, own_noise = xs.shape[1], np.empty(len(places), float32)
    for item in range(first, last):
        x, y, z, drive, weight, total = xs[item], ys[item], zs[item], drives[item], weights[item], totals[item]
        # A byte a unit for the sign now and for the sign that the others have heard; 32 are compared at once.
        now, heard, count = np.zeros(-(-units // 32) * 4, uint64), np.zeros(-(-units // 32) * 4, uint64), 0
        above, active = now.view(np.uint8), heard.view(np.uint8)
        for i in range(units):
            above[i] = x[i] > 0
        for step in range(steps + 1):
            for group in range(uint64(len(now) // 4)):
                a, b, c, d = uint64(4 * group), uint64(4 * group + 1), uint64(4 * group + 2), uint64(4 * group + 3)
                if not (now[a] ^ heard[a]) | (now[b] ^ heard[b]) | (now[c] ^ heard[c]) | (now[d] ^ heard[d]):
                    continue
                for i in range(uint64(32 * group), uint64(32 * group + 32)):
                    if above[i] == active[i]:
                        continue
                    active[i], sign = above[i], 1 if above[i] else -1
                    count += sign
                    total[i] += sign * (steps + 1 - max(step, 1))
                    if above[i] and step:
                        spikes[item, i] = step * dt
                    if not len(edges):
                        _add(drive, float32(sign), weight, i * uint64(units))
                        continue
                    for edge in range(edges[i], edges[i + uint64(1)]):
                        drive[targets[edge]] += float32(sign) * weight[order[edge]]
            if step == steps:
                break
            bias = float32(2) - (inhibition if z > theta else float32(0))
            offset = (clock + step) * NOISE_STRIDE % NOISE_SPAN
            for i in range(uint64(len(places))):
                own_noise[i] = noise[places[i] + uint64(offset)]
            table, offset = (own_noise, 0) if len(places) else (noise, offset)
            _step(x, y, drive, table, offset, bias, dt, dt * epsilon, gamma, float32(0.5) / beta, above)
            z += dt * (float32(count > zeta * population) - xi * z)
        zs[item] = z


@finite_kernel
def by_source(sources: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """The links without the padding, sorted by source: where each source's begin, their places and their targets."""
    links, units = sources.shape
    edges = np.zeros(units + 2, np.uint32)
    for link in range(links):
        for unit in range(units):
            if sources[link, unit] != unit:
                edges[sources[link, unit] + 2] += 1
    for unit in range(units):
        edges[unit + 2] += edges[unit + 1]
    order, targets = np.empty(edges[-1], np.uint32), np.empty(edges[-1], np.uint32)
    for link in range(links):
        for unit in range(units):
            if sources[link, unit] != unit:
                place = edges[sources[link, unit] + 1]
                order[place], targets[place] = link * units + unit, unit
                edges[sources[link, unit] + 1] += 1
    return edges, order, targets


def oscillate(
    inputs: Tensor, links: Links, state: OscillatorState, noise: Tensor, dynamics: Dynamics, steps: int
) -> tuple[Firing, OscillatorState]:
    drives, x, y, z = copies(inputs, *state[:3])
    totals, spikes = torch.zeros_like(x), torch.full_like(x, -1.0)
    sources, nothing, units = links.sources.contiguous().numpy(), np.empty(0, np.uint32), x.shape[1]
    is_clique = (
        len(sources) == units
        and (sources == np.arange(units)[:, None]).all()
        and not links.weights.diagonal(0, 1, 2).any()
    )
    wiring = links.weights.flatten(1), *((nothing,) * 3 if is_clique else by_source(sources))
    constants = torch.tensor(dynamics, dtype=torch.float32)
    outputs = totals, spikes, nothing, units
    launch(run_units, len(x), drives, *wiring, x, y, z, noise, constants, state.clock, steps, *outputs)
    return Firing(totals / steps, spikes), OscillatorState(x, y, z, state.clock + steps)
