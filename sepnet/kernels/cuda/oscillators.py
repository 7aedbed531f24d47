"""Oscillators: a program for each item, which walks its units in blocks.

Units hear each other through `active`, two buffers in global memory. A step reads one and writes the other,
and ends at a barrier. So every write is visible before the next step reads it, and no lane can start to
overwrite a buffer while another still reads it. x, y and the sums are touched once a step, at the same
place, with that barrier between.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from sepnet.kernels import oscillators as plain
from sepnet.kernels.cuda.launch import capped, launch
from sepnet.kernels.cuda.oscillator_gradients import undo_kernel
from sepnet.kernels.dispatch import copies
from sepnet.kernels.oscillators import NOISE_SPAN, NOISE_STRIDE, Dynamics, Links, OscillatorState
from sepnet.kernels.surrogate import WIDTH

_BLOCK, _FAN = 1024, 16  # the most units, and links of each, that are taken at once


@triton.jit
def oscillate_kernel(
    inputs: tl.tensor, sources: tl.tensor, weights: tl.tensor, noise: tl.tensor, xs: tl.tensor, ys: tl.tensor,
    zs: tl.tensor, active: tl.tensor, counts: tl.tensor, totals: tl.tensor, spikes: tl.tensor,
    learnable: tl.tensor, tape: tl.tensor, switches: tl.tensor,
    units: int, links: int, steps: int, first_offset: int, stride: int, span: int,
    dt: float, beta: float, zeta: float, xi: float, theta: float,
    RECORD: tl.constexpr, BLOCK: tl.constexpr, FAN: tl.constexpr,
) -> None:  # fmt: skip
    item = tl.program_id(0).to(tl.int64)
    epsilon, gamma, inhibition = tl.load(learnable), tl.load(learnable + 1), tl.load(learnable + 2)
    z, count = tl.load(zs + item), tl.load(counts + item)
    offset = first_offset + 0 * item
    for step in range(steps):
        before, after = active + (2 * item + step % 2) * units, active + (2 * item + 1 - step % 2) * units
        bias = 2 - tl.where(z > theta, inhibition, 0.0)
        if RECORD:
            tl.store(switches + item * steps + step, tl.where(z > theta, 1.0, 0.0))
        z += dt * (tl.where(count > zeta * units, 1.0, 0.0) - xi * z)
        count = count * 0
        for start in range(0, units, BLOCK):
            unit = start + tl.arange(0, BLOCK)
            own, inside = item * units + unit, unit < units
            drive = tl.load(inputs + own, inside, other=0.0) + tl.load(noise + offset + unit, inside, other=0.0)
            for first_link in range(0, links, FAN):
                link = first_link + tl.arange(0, FAN)
                index, real = link[:, None] * units + unit[None, :], (link[:, None] < links) & inside[None, :]
                heard = tl.load(before + tl.load(sources + index, real, other=0), real, other=0.0)
                drive += tl.sum(heard * tl.load(weights + item * links * units + index, real, other=0.0), 0)
            x, y = tl.load(xs + own, inside, other=-1.0), tl.load(ys + own, inside, other=0.0)
            new = x + dt * (x * (3 - x * x) + bias - y + drive)
            rise = 2 / (1 + tl.exp(tl.minimum(-2 * x / beta, 40.0)))  # 1 + tanh(x / beta)
            fires = tl.where((new > 0) & inside, 1.0, 0.0)
            total = tl.load(totals + own, inside, other=0.0)
            tl.debug_barrier()  # a lane that holds a copy of a unit has read it before its owner writes
            if RECORD:
                before_step = tape + (item * steps + step) * 3 * units + unit
                tl.store(before_step, x, inside)
                tl.store(before_step + units, y, inside)
                tl.store(before_step + 2 * units, new, inside)
            tl.store(xs + own, new, inside)
            tl.store(ys + own, y + dt * epsilon * (gamma * rise - y), inside)
            tl.store(after + unit, fires, inside)
            tl.store(totals + own, total + fires, inside)
            tl.store(spikes + own, (step + 1) * dt + 0 * new, inside & (new > 0) & (x <= 0))
            count += tl.sum(fires, 0)
        offset = (offset + stride) % span
        tl.debug_barrier()
    tl.store(zs + item, z)


def _blocks(sources: Tensor) -> dict[str, int]:
    fan, units = sources.shape
    block = min(_BLOCK, triton.next_power_of_2(units))
    return {"BLOCK": block, "FAN": _FAN if block <= 256 and fan > 4 else 1, "num_warps": 8, "num_stages": 1}


def _run(
    inputs: Tensor, weights: Tensor, x: Tensor, y: Tensor, z: Tensor, learnable: Tensor, sources: Tensor,
    noise: Tensor, fixed: list[float], clock: int, steps: int, record: bool = False,
) -> tuple[Tensor, ...]:  # fmt: skip
    """The operator's results, and with `record` the tape and the controller's switch at each step."""
    (x, y, z), (fan, units) = copies(x, y, z), sources.shape
    active, totals, spikes = (x > 0).float()[:, None].repeat(1, 2, 1), torch.zeros_like(x), torch.full_like(x, -1.0)
    tape, switches = (x.new_empty(len(x), steps, 3, units), x.new_empty(len(x), steps)) if record else (x, x)
    tensors = inputs, sources.int(), weights, noise, x, y, z, active, active[:, 0].sum(1), totals, spikes
    sizes = units, fan, steps, clock * NOISE_STRIDE % NOISE_SPAN, NOISE_STRIDE, NOISE_SPAN
    constants = {"RECORD": record, **_blocks(sources)}
    launch(oscillate_kernel, len(x), *tensors, learnable, tape, switches, *sizes, *fixed, **constants)
    return totals / steps, spikes, x, y, z, tape, switches


def forward(*arguments: Any) -> tuple[Tensor, ...]:
    return _run(*arguments)[:5]


def backward(
    by_activity: Tensor, by_spike: Tensor, by_x: Tensor, by_y: Tensor, by_z: Tensor, inputs: Tensor, weights: Tensor,
    x: Tensor, y: Tensor, z: Tensor, learnable: Tensor, sources: Tensor, noise: Tensor, fixed: list[float],
    clock: int, steps: int,
) -> tuple[Tensor, ...]:  # fmt: skip
    """Keeps the state at the start of each stretch, and runs each again just before it is undone."""
    length, (fan, units) = math.isqrt(3 * steps) + 1, sources.shape

    def run(state: tuple[Tensor, ...], start: int, record: bool) -> tuple[Tensor, ...]:
        count = min(length, steps - start)
        return _run(inputs, weights, *state, learnable, sources, noise, fixed, clock + start, count, record)  # type: ignore[call-arg,arg-type]

    starts, states = range(0, steps, length), [(x, y, z)]
    for start in starts[:-1]:
        states.append(run(states[-1], start, record=False)[2:5])  # type: ignore[arg-type]
    (by_x, by_y), by_total = copies(by_x, by_y), by_activity / steps
    shapes = x.shape, x.shape, weights.shape, (len(x), len(learnable))
    by_inputs, by_heard, by_weights, by_learnable = (x.new_zeros(shape) for shape in shapes)
    for start, state in zip(starts[::-1], states[::-1], strict=True):
        tape, switches = run(state, start, record=True)[5:]
        given = tape, switches, sources.int(), weights, learnable, by_total
        results = by_x, by_y, by_inputs, by_heard, by_weights, by_learnable
        launch(undo_kernel, len(x), *given, *results, units, fan, tape.shape[1], *fixed[:2], WIDTH, **_blocks(sources))
    return by_inputs, by_weights, by_x, by_y, by_learnable.sum(0)


def sizes(function: str, inputs: Tensor, weights: Tensor, *others: Any) -> tuple:
    """Further links and units only take further turns of the same loops."""
    return capped(weights.shape[1], _FAN), capped(weights.shape[2], _BLOCK)


def probe(rand: Callable[..., Tensor], fan: int, units: int) -> object:
    inputs, weights = (2 * rand(2, units)).requires_grad_(), (rand(2, fan, units) / fan).requires_grad_()
    links, state = (
        Links((units * rand(fan, units)).long(), weights),
        OscillatorState(rand(2, units) - 1, rand(2, units), rand(2)),
    )
    firing, state = plain.oscillate(inputs, links, state, rand(NOISE_SPAN + units) / 50, Dynamics(), 4)
    return firing, state, torch.autograd.grad((firing.activity + state.x).sum(), (inputs, weights))
