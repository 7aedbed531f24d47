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
from sepnet.kernels.oscillators import NOISE_SPAN, NOISE_STRIDE, Dynamics, Firing, Links, OscillatorState

_BLOCK = 256  # units searched when one of them crosses


@finite_kernel
def _step(
    x: ndarray, y: ndarray, drive: ndarray, noise: ndarray, start: int, stop: int, offset: int, bias: float32,
    dt: float32, rate: float32, gamma: float32, steepness: float32,
) -> np.bool_:  # fmt: skip
    crossings, zero, limit = float32(0), float32(0), float32(1)
    # Unsigned indices spare the test for negative ones, which would stop vectorisation.
    for i in range(uint64(start), uint64(stop)):
        old = x[i]
        u = old * steepness
        u = u if u < limit else limit
        u = u if u > -limit else -limit
        v = u * u
        tanh = u * (float32(1.875) + v * (float32(-1.25) + float32(0.375) * v))
        new = old + dt * (old * (float32(3) - old * old) + bias - y[i] + drive[i] + noise[i + uint64(offset)])
        x[i] = new
        y[i] += rate * (gamma + gamma * tanh - y[i])
        crossings += float32(1) if (new > zero) != (old > zero) else zero
    return crossings > zero


@finite_kernel
def _oscillate(
    first: int, last: int, drives: ndarray, weights: ndarray, edges: ndarray, order: ndarray, targets: ndarray,
    xs: ndarray, ys: ndarray, zs: ndarray, noise: ndarray, constants: ndarray, clock: int, steps: int,
    totals: ndarray, spikes: ndarray,
) -> None:  # fmt: skip
    dt, epsilon, gamma, beta, _, inhibition, zeta, xi, theta = constants
    units = xs.shape[1]
    for item in range(first, last):
        x, y, z, drive, weight, total = (xs[item], ys[item], zs[item], drives[item], weights[item], totals[item])
        active, count, crossed = np.zeros(units, np.bool_), 0, np.ones(-(-units // _BLOCK), np.bool_)
        for step in range(steps + 1):
            for block in range(len(crossed)):
                if not crossed[block]:
                    continue
                for i in range(block * _BLOCK, min(units, (block + 1) * _BLOCK)):
                    if (x[i] > 0) == active[i]:
                        continue
                    active[i] = x[i] > 0
                    sign = 1 if active[i] else -1
                    count += sign
                    total[i] += sign * (steps + 1 - max(step, 1))
                    if active[i] and step:
                        spikes[item, i] = step * dt
                    for edge in range(edges[i], edges[i + 1]):
                        drive[targets[edge]] += float32(sign) * weight[order[edge]]
            if step == steps:
                break
            bias = float32(2) - (inhibition if z > theta else float32(0))
            offset = (clock + step) * NOISE_STRIDE % NOISE_SPAN
            for block in range(len(crossed)):
                a, b = block * _BLOCK, min(units, (block + 1) * _BLOCK)
                crossed[block] = _step(
                    x, y, drive, noise, a, b, offset, bias, dt, dt * epsilon, gamma, float32(0.5) / beta
                )
            z += dt * (float32(count > zeta * units) - xi * z)
        zs[item] = z


def oscillate(
    inputs: Tensor, links: Links, state: OscillatorState, noise: Tensor, dynamics: Dynamics, steps: int
) -> tuple[Firing, OscillatorState]:
    units = inputs.shape[1]
    # The links by their source, without the padding.
    real = (links.sources != torch.arange(units)).flatten().nonzero()[:, 0]
    sources, order = links.sources.flatten()[real].sort(stable=True)
    edges, order = torch.searchsorted(sources, torch.arange(units + 1)), real[order].int()
    drives, x, y, z = (t.detach().clone(memory_format=torch.contiguous_format) for t in (inputs, *state[:3]))
    totals, spikes = torch.zeros_like(x), torch.full_like(x, -1.0)
    wiring = links.weights.flatten(1), edges, order, order % units
    constants = torch.tensor(dynamics, dtype=torch.float32)
    launch(_oscillate, len(x), drives, *wiring, x, y, z, noise, constants, state.clock, steps, totals, spikes)
    return Firing(totals / steps, spikes), OscillatorState(x, y, z, state.clock + steps)
