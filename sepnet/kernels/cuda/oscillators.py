"""Oscillators: a program for each item, which walks its units in blocks.

Units hear each other through `active`, two buffers in global memory. A step reads one and writes the other,
and ends at a barrier. So every write is visible before the next step reads it, and no lane can start to
overwrite a buffer while another still reads it. x, y and the sums are touched once a step, at the same
place, with that barrier between.
"""

from collections.abc import Callable

import torch
import triton
import triton.language as tl
from torch import Tensor

from sepnet.kernels import oscillators as plain
from sepnet.kernels.cuda.launch import launch
from sepnet.kernels.dispatch import copies
from sepnet.kernels.oscillators import NOISE_SPAN, NOISE_STRIDE, Dynamics, Firing, Links, OscillatorState


@triton.jit
def oscillate_kernel(
    inputs: tl.tensor, sources: tl.tensor, weights: tl.tensor, noise: tl.tensor, xs: tl.tensor, ys: tl.tensor,
    zs: tl.tensor, active: tl.tensor, counts: tl.tensor, totals: tl.tensor, spikes: tl.tensor,
    units: int, links: int, steps: int, first_offset: int, stride: int, span: int,
    dt: float, epsilon: float, gamma: float, beta: float, inhibition: float, zeta: float, xi: float, theta: float,
    BLOCK: tl.constexpr, FAN: tl.constexpr,
) -> None:  # fmt: skip
    item = tl.program_id(0).to(tl.int64)
    z, count = tl.load(zs + item), tl.load(counts + item)
    offset = first_offset + 0 * item
    for step in range(steps):
        before, after = active + (2 * item + step % 2) * units, active + (2 * item + 1 - step % 2) * units
        bias = 2 - tl.where(z > theta, inhibition, 0.0)
        z += dt * (tl.where(count > zeta * units, 1.0, 0.0) - xi * z)
        count = count * 0
        for start in range(0, units, BLOCK):
            unit = start + tl.arange(0, BLOCK)
            own, inside = item * units + unit, unit < units
            drive = tl.load(inputs + own, inside, other=0.0) + tl.load(noise + offset + unit, inside, other=0.0)
            for first_link in range(0, links, FAN):
                link = first_link + tl.arange(0, FAN)
                place, real = link[:, None] * units + unit[None, :], (link[:, None] < links) & inside[None, :]
                heard = tl.load(before + tl.load(sources + place, real, other=0), real, other=0.0)
                drive += tl.sum(heard * tl.load(weights + item * links * units + place, real, other=0.0), 0)
            x, y = tl.load(xs + own, inside, other=-1.0), tl.load(ys + own, inside, other=0.0)
            new = x + dt * (x * (3 - x * x) + bias - y + drive)
            rise = 2 / (1 + tl.exp(tl.minimum(-2 * x / beta, 40.0)))  # 1 + tanh(x / beta)
            fires = tl.where((new > 0) & inside, 1.0, 0.0)
            total = tl.load(totals + own, inside, other=0.0)
            tl.debug_barrier()  # a lane that holds a copy of a unit has read it before its owner writes
            tl.store(xs + own, new, inside)
            tl.store(ys + own, y + dt * epsilon * (gamma * rise - y), inside)
            tl.store(after + unit, fires, inside)
            tl.store(totals + own, total + fires, inside)
            tl.store(spikes + own, (step + 1) * dt + 0 * new, inside & (new > 0) & (x <= 0))
            count += tl.sum(fires, 0)
        offset = (offset + stride) % span
        tl.debug_barrier()
    tl.store(zs + item, z)


def oscillate(
    inputs: Tensor, links: Links, state: OscillatorState, noise: Tensor, dynamics: Dynamics, steps: int
) -> tuple[Firing, OscillatorState]:
    (x, y, z), (fan, units), d = copies(*state[:3]), links.sources.shape, dynamics
    active, totals, spikes = ((x > 0).float()[:, None].repeat(1, 2, 1), torch.zeros_like(x), torch.full_like(x, -1.0))
    tensors = (inputs, links.sources.int(), links.weights, noise, x, y, z, active, active[:, 0].sum(1), totals, spikes)
    sizes = units, fan, steps, state.clock * NOISE_STRIDE % NOISE_SPAN, NOISE_STRIDE, NOISE_SPAN
    constants = map(float, (d.step, d.epsilon, d.gamma, d.beta, d.inhibition, d.zeta, d.xi, d.theta))
    block = min(1024, triton.next_power_of_2(units))
    launch(
        oscillate_kernel,
        len(x),
        *tensors,
        *sizes,
        *constants,
        BLOCK=block,
        FAN=16 if block <= 256 and fan > 4 else 1,
        num_warps=8,
        num_stages=1,
    )
    return Firing(totals / steps, spikes), OscillatorState(x, y, z, state.clock + steps)


def probe(rand: Callable[..., Tensor]) -> object:
    links, state = (
        Links((5 * rand(3, 5)).long(), rand(2, 3, 5) / 4),
        OscillatorState(rand(2, 5) - 1, rand(2, 5), rand(2)),
    )
    return plain.oscillate(2 * rand(2, 5), links, state, rand(NOISE_SPAN + 5) / 50, Dynamics(), 8)
