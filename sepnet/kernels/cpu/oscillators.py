"""Oscillators on the CPU.

A unit crosses zero twice in thousands of steps, so the coupling is updated at crossings only, and the
step itself is a short vectorised loop that stays in cache. A quintic stands in for tanh(x / beta): with a
small beta they differ only for the few steps of a jump.
"""

from typing import Any

import numpy as np
import torch
from numpy import float32, ndarray, uint64
from torch import Tensor

from sepnet.kernels.cpu.lanes import LANES, load, positive, spread, store, trailing_zeros, within
from sepnet.kernels.cpu.launch import finite_kernel, inner_kernel, launch
from sepnet.kernels.cpu.oscillator_gradients import padded, run_backwards
from sepnet.kernels.dispatch import copies
from sepnet.kernels.oscillators import NOISE_SPAN, NOISE_STRIDE, Dynamics

_NOTHING = np.empty(0, np.uint32)


@inner_kernel
def _euler(x: Any, y: Any, drive: Any, dt: Any, rate: Any, gamma: Any, steepness: Any) -> Any:
    """One step of sixteen units; `drive` is all that dx/dt has besides 3x - x^3 - y."""
    u = within(x * steepness, spread(float32(-1)), spread(float32(1)))
    v = u * u
    tanh = u * (spread(float32(1.875)) + v * (spread(float32(-1.25)) + spread(float32(0.375)) * v))
    return x + dt * (x * (spread(float32(3)) - x * x) + (drive - y)), y + rate * (gamma + gamma * tanh - y)


@finite_kernel
def run_units(
    first: int, last: int, inputs: ndarray, weights: ndarray, edges: ndarray, order: ndarray, targets: ndarray,
    xs: ndarray, ys: ndarray, zs: ndarray, noise: ndarray, constants: ndarray, clock: int, steps: int,
    totals: ndarray, spikes: ndarray, indices: ndarray, population: int,
) -> None:  # fmt: skip
    """Where these units are only some of the `population`, `indices` are their numbers in it; else it is empty.

    Without `edges`, every unit hears every other, and `weights` is by source. `noise` has LANES entries to spare.
    """
    dt, epsilon, gamma, beta, _, inhibition, zeta, xi, theta = constants
    units, vectors = xs.shape[1], -(-xs.shape[1] // LANES)
    fixed = spread(dt), spread(dt * epsilon), spread(gamma), spread(float32(0.5) / beta)
    own_noise, now = np.zeros(vectors * LANES, float32), np.empty(vectors, np.uint16)
    for item in range(first, last):
        # The units that fill the last vector are never heard.
        x, y = padded(xs[item], vectors * LANES, -2), padded(ys[item], vectors * LANES, 0)
        drive, z, weight, total = padded(inputs[item], vectors * LANES, -3), zs[item], weights[item], totals[item]
        # A bit a unit for the sign now, and for the sign that the others have heard.
        heard, count, has_changed = np.zeros(vectors, np.uint16), 0, True
        for vector in range(vectors):
            now[vector] = positive(load(x, vector * LANES))
        for step in range(steps + 1):
            for vector in range(uint64(vectors if has_changed else 0)):
                changed, heard[vector] = np.int64(now[vector] ^ heard[vector]), now[vector]
                while changed:
                    lane, changed = trailing_zeros(changed), changed & (changed - 1)
                    if np.int64(vector) * LANES + lane >= units:
                        break
                    i, sign = uint64(vector * uint64(LANES) + uint64(lane)), 1 if now[vector] >> lane & 1 else -1
                    count += sign
                    total[i] += sign * (steps + 1 - max(step, 1))
                    if sign > 0 and step:
                        spikes[item, i] = step * dt
                    if len(edges):
                        for edge in range(edges[i], edges[i + uint64(1)]):
                            drive[targets[edge]] += float32(sign) * weight[order[edge]]
                    else:
                        for other in range(uint64(units)):
                            drive[other] += float32(sign) * weight[i * uint64(units) + other]
            if step == steps:
                break
            bias = spread(float32(2) - (inhibition if z > theta else float32(0)))
            offset, differences = (clock + step) * NOISE_STRIDE % NOISE_SPAN, 0
            for unit in range(uint64(len(indices))):
                own_noise[unit] = noise[indices[unit] + uint64(offset)]
            for vector in range(uint64(vectors)):
                at = np.int64(vector) * LANES
                rho = load(own_noise, at) if len(indices) else load(noise, offset + at)
                new_x, new_y = _euler(load(x, at), load(y, at), bias + load(drive, at) + rho, *fixed)
                store(x, at, new_x)
                store(y, at, new_y)
                now[vector] = positive(new_x)
                differences |= now[vector] ^ heard[vector]
            has_changed = differences != 0
            z += dt * (float32(count > zeta * population) - xi * z)
        zs[item] = z
        for unit in range(uint64(units)):
            xs[item, unit], ys[item, unit] = x[unit], y[unit]


@finite_kernel
def by_source(sources: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """The links without the padding, sorted by source: where each source's begin, their indices and their targets."""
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
                index = edges[sources[link, unit] + 1]
                order[index], targets[index] = link * units + unit, unit
                edges[sources[link, unit] + 1] += 1
    return edges, order, targets


def forward(
    inputs: Tensor, weights: Tensor, x: Tensor, y: Tensor, z: Tensor, learnable: Tensor, sources: Tensor,
    noise: Tensor, fixed: list[float], clock: int, steps: int,
) -> tuple[Tensor, ...]:  # fmt: skip
    (x, y, z), noise = copies(x, y, z), torch.nn.functional.pad(noise, (0, LANES))
    totals, spikes = torch.zeros_like(x), torch.full_like(x, -1.0)
    wiring, constants = (weights.flatten(1), *_wiring(sources, weights)), _constants(learnable, fixed)
    outputs = totals, spikes, _NOTHING, x.shape[1]
    launch(run_units, len(x), inputs, *wiring, x, y, z, noise, constants, clock, steps, *outputs)
    return totals / steps, spikes, x, y, z


def backward(
    by_activity: Tensor, by_spike: Tensor, by_x: Tensor, by_y: Tensor, by_z: Tensor, inputs: Tensor, weights: Tensor,
    x: Tensor, y: Tensor, z: Tensor, learnable: Tensor, sources: Tensor, noise: Tensor, fixed: list[float],
    clock: int, steps: int,
) -> tuple[Tensor, ...]:  # fmt: skip
    (by_x, by_y), noise = copies(by_x, by_y), torch.nn.functional.pad(noise, (0, LANES))
    by_inputs, by_weights, by_learnable = (x.new_zeros(s) for s in (x.shape, weights.shape, (len(x), len(learnable))))
    wiring, constants = (weights.flatten(1), *_wiring(sources, weights)), _constants(learnable, fixed)
    results = by_activity / steps, by_x, by_y, by_inputs, by_weights.flatten(1), by_learnable
    launch(run_backwards, len(x), inputs, *wiring, x, y, z, noise, constants, clock, steps, *results)
    return by_inputs, by_weights, by_x, by_y, by_learnable.sum(0)


def _wiring(sources: Tensor, weights: Tensor) -> tuple[ndarray, ...]:
    table, units = sources.contiguous().numpy(), sources.shape[1]
    is_clique = (
        len(table) == units and (table == np.arange(units)[:, None]).all() and not weights.diagonal(0, 1, 2).any()
    )
    return (_NOTHING,) * 3 if is_clique else by_source(table)


def _constants(learnable: Tensor, fixed: list[float]) -> Tensor:
    (epsilon, gamma, inhibition), (step, beta, zeta, xi, theta) = learnable.tolist(), fixed
    return torch.tensor(Dynamics(step, epsilon, gamma, beta, 0, inhibition, zeta, xi, theta), dtype=torch.float32)
