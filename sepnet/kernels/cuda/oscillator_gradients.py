"""Undo a recorded stretch of the oscillators; `kernels.cpu.oscillator_gradients` has the equations.

A step has two passes over the units, with a barrier after each. The first sends each unit's g to its sources, by
atomic sums, and the second takes in what was sent.
"""

import triton
import triton.language as tl


@triton.jit
def _by_after(by_x: tl.tensor, by_total: tl.tensor, after: tl.tensor, width: float) -> tl.tensor:
    tail = tl.exp(-tl.abs(after) / width)
    return by_x + by_total * tail / ((1 + tail) * (1 + tail) * width)


@triton.jit
def undo_kernel(
    tape: tl.tensor, switches: tl.tensor, sources: tl.tensor, weights: tl.tensor, learnable: tl.tensor,
    by_totals: tl.tensor, by_xs: tl.tensor, by_ys: tl.tensor, by_inputs: tl.tensor, by_heard: tl.tensor,
    by_weights: tl.tensor, by_learnable: tl.tensor, units: int, links: int, steps: int,
    dt: float, beta: float, width: float, BLOCK: tl.constexpr, FAN: tl.constexpr,
) -> None:  # fmt: skip
    item = tl.program_id(0).to(tl.int64)
    epsilon, gamma = tl.load(learnable), tl.load(learnable + 1)
    by_epsilon, by_gamma = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
    by_inhibition = tl.zeros((BLOCK,), tl.float32)
    for back in range(steps):
        step = item * steps + steps - 1 - back
        xs, switch = tape + step * 3 * units, tl.load(switches + step)
        for start in range(0, units, BLOCK):
            unit = start + tl.arange(0, BLOCK)
            own, inside = item * units + unit, unit < units
            by_x, by_total = tl.load(by_xs + own, inside, other=0.0), tl.load(by_totals + own, inside, other=0.0)
            g = dt * _by_after(by_x, by_total, tl.load(xs + 2 * units + unit, inside, other=0.0), width)
            for first_link in range(0, links, FAN):
                link = first_link + tl.arange(0, FAN)
                index, real = link[:, None] * units + unit[None, :], (link[:, None] < links) & inside[None, :]
                source, synapse = tl.load(sources + index, real, other=0), item * links * units + index
                heard = tl.load(xs + source, real, other=-2.0)
                sent = g[None, :] * tl.load(weights + synapse, real, other=0.0)
                tl.atomic_add(by_heard + item * units + source, sent, real & (tl.abs(heard) < 1), sem="relaxed")
                tl.atomic_add(by_weights + synapse, g[None, :] + 0 * sent, real & (heard > 0), sem="relaxed")
        tl.debug_barrier()
        for start in range(0, units, BLOCK):
            unit = start + tl.arange(0, BLOCK)
            own, inside = item * units + unit, unit < units
            x, y = tl.load(xs + unit, inside, other=0.0), tl.load(xs + units + unit, inside, other=0.0)
            by_x, by_total = tl.load(by_xs + own, inside, other=0.0), tl.load(by_totals + own, inside, other=0.0)
            by_after = _by_after(by_x, by_total, tl.load(xs + 2 * units + unit, inside, other=0.0), width)
            by_y, summed = tl.load(by_ys + own, inside, other=0.0), tl.load(by_inputs + own, inside, other=0.0)
            received = tl.load(by_heard + own, inside, other=0.0, cache_modifier=".cg")  # atomic sums pass L1 by
            rise = 2 / (1 + tl.exp(tl.minimum(-2 * x / beta, 40.0)))  # 1 + tanh(x / beta)
            g = dt * by_after
            through_y = by_y * dt * epsilon * gamma * rise * (2 - rise) / beta
            by_x = by_after + (3 * g + 0.75 * received) * (1 - x * x) + through_y
            by_epsilon += by_y * dt * (gamma * rise - y)
            by_gamma += by_y * dt * epsilon * rise
            by_inhibition -= switch * g
            tl.debug_barrier()  # a lane that holds a copy of a unit has read it before its owner writes
            tl.store(by_xs + own, by_x, inside)
            tl.store(by_ys + own, by_y * (1 - dt * epsilon) - g, inside)
            tl.store(by_inputs + own, summed + g, inside)
            tl.store(by_heard + own, 0 * g, inside)
        tl.debug_barrier()
    tl.atomic_add(by_learnable + 3 * item, tl.sum(by_epsilon, 0))
    tl.atomic_add(by_learnable + 3 * item + 1, tl.sum(by_gamma, 0))
    tl.atomic_add(by_learnable + 3 * item + 2, tl.sum(by_inhibition, 0))
