"""The backward pass of the oscillators on the CPU.

It runs the layer again and saves its state now and then. Each stretch is then run a third time and undone step by step,
so memory grows with the root of the steps. With g = dt by_x' as the gradient of a unit's drive, one step is undone by

    by_x = by_x' (1 + 3 dt (1 - x^2)) + by_y' dt epsilon gamma (1 - tanh^2(x / beta)) / beta + jump'(x) sum_j w_j g_j,
    by_y = by_y' (1 - dt epsilon) - g.

The links are touched only for the few units that are in mid-jump.
"""

from typing import Any

import numpy as np
from numpy import float32, ndarray

from sepnet.kernels.cpu.lanes import LANES, load, positive, spread, store, trailing_zeros
from sepnet.kernels.cpu.launch import finite_kernel, inner_kernel
from sepnet.kernels.cpu.smooth import sigmoid_slope, tanh
from sepnet.kernels.oscillators import NOISE_SPAN, NOISE_STRIDE
from sepnet.kernels.surrogate import WIDTH

_LONGEST = 256  # steps in a stretch; y is run backwards within one, which magnifies its rounding
_TINY = 1e-18  # added to gradients that would decay into slow denormals


@finite_kernel
def padded(values: ndarray, size: int, filling: float) -> ndarray:
    result = np.full(size, filling, float32)
    for i in range(len(values)):
        result[i] = values[i]
    return result


@inner_kernel
def _send(links: Any, source: int, amount: float32, totals: ndarray) -> None:
    """Add `amount` times the weight of each of the source's links to its target's total."""
    weights, edges, order, targets, units = links
    if len(edges):
        for edge in range(edges[source], edges[source + 1]):
            totals[targets[edge]] += amount * weights[order[edge]]
    else:
        row = weights[source * units : (source + 1) * units]
        for target in range(units):
            totals[target] += amount * row[target]


@inner_kernel
def _gather(links: Any, source: int, values: ndarray) -> float32:
    """The weighted sum of the values of the source's targets."""
    (weights, edges, order, targets, units), total = links, float32(0)
    if len(edges):
        for edge in range(edges[source], edges[source + 1]):
            total += weights[order[edge]] * values[targets[edge]]
    else:
        row = weights[source * units : (source + 1) * units]
        for target in range(units):
            total += row[target] * values[target]
    return total


@inner_kernel
def _credit(links: Any, source: int, sign: float32, sums: ndarray, by_weights: ndarray) -> None:
    """A link's gradient is its target's g summed while its source is active: a difference of running `sums`."""
    _, edges, order, targets, units = links
    if len(edges):
        for edge in range(edges[source], edges[source + 1]):
            by_weights[order[edge]] += sign * sums[targets[edge]]
    else:
        row = by_weights[source * units : (source + 1) * units]
        for target in range(units):
            row[target] += sign * sums[target]


@inner_kernel
def _advance(
    xs: ndarray, y: ndarray, drive: ndarray, z: float32, links: Any, noise: ndarray, constants: ndarray, clock: int,
    steps: int, inhibited: ndarray, changes: ndarray,
) -> float32:  # fmt: skip
    """From the x in the first row of `xs`; the later rows, which wrap round, get the later x. It returns z."""
    dt, epsilon, gamma, beta, _, inhibition, zeta, xi, theta = constants
    units, one, three = links[4], spread(float32(1)), spread(float32(3))
    count = 0
    for unit in range(units):
        count += xs[0, unit] > 0
    for step in range(steps):
        old, new = xs[step % len(xs)], xs[(step + 1) % len(xs)]
        inhibited[step], offset = z > theta, (clock + step) * NOISE_STRIDE % NOISE_SPAN
        bias, any_change = spread(float32(2) - inhibition * inhibited[step]), 0
        z += dt * (float32(count > zeta * units) - xi * z)
        for vector in range(len(changes)):
            at = vector * LANES
            x, recovery = load(old, at), load(y, at)
            total = bias + load(drive, at) + load(noise, offset + at) - recovery
            after = x + spread(dt) * (x * (three - x * x) + total)
            target = spread(gamma) * (one + tanh(x * spread(float32(1) / beta)))
            store(new, at, after)
            store(y, at, recovery + spread(dt * epsilon) * (target - recovery))
            changes[vector] = positive(x) ^ positive(after)
            any_change |= changes[vector]
        for vector in range(len(changes) if any_change else 0):
            bits = np.int64(changes[vector])
            while bits:
                unit, bits = vector * LANES + trailing_zeros(bits), bits & (bits - 1)
                if unit < units:
                    sign = 1 if new[unit] > 0 else -1
                    count += sign
                    _send(links, unit, float32(sign), drive)
    return z


@inner_kernel
def _undo(
    old: ndarray, new: ndarray, links: Any, constants: ndarray, is_inhibited: float32, work: ndarray, sums: ndarray,
    by_weights: ndarray, jumping: ndarray,
) -> None:  # fmt: skip
    """One step back, from the x `new` to `old`. `sums` gathers the gradients of the three constants, lane by lane."""
    dt, epsilon, gamma, beta = constants[:4]
    y, by_total, by_x, by_y, by_inputs, by_drive = work[0], work[1], work[2], work[3], work[4], work[5]
    one, rate, tiny, units = spread(float32(1)), spread(dt * epsilon), spread(float32(_TINY)), links[4]
    by_epsilon = by_gamma = by_all = spread(float32(0))
    for vector in range(len(jumping)):
        at = vector * LANES
        x, after, by_recovery = load(old, at), load(new, at), load(by_y, at)
        switch = tanh(x * spread(float32(1) / beta))
        target = spread(gamma) * (one + switch)
        recovery = (load(y, at) - rate * target) * spread(float32(1) / (float32(1) - dt * epsilon))
        by_after = load(by_x, at) + load(by_total, at) * sigmoid_slope(after, float32(WIDTH)) + tiny
        g, inside = spread(dt) * by_after, one - x * x
        through_y = by_recovery * (one - switch * switch) * spread(dt * epsilon * gamma / beta)
        store(y, at, recovery)
        store(by_x, at, by_after + spread(float32(3)) * g * inside + through_y)
        store(by_y, at, by_recovery - rate * by_recovery - g)
        store(by_drive, at, g)
        store(by_inputs, at, load(by_inputs, at) + g)
        by_epsilon = by_epsilon + by_recovery * (target - recovery)
        by_gamma, by_all = by_gamma + by_recovery * (one + switch), by_all + g
        jumping[vector] = positive(inside) | (positive(x) ^ positive(after))
    store(sums, 0, load(sums, 0) + spread(dt) * by_epsilon)
    store(sums, LANES, load(sums, LANES) + rate * by_gamma)
    store(sums, 2 * LANES, load(sums, 2 * LANES) - spread(is_inhibited) * by_all)

    for vector in range(len(jumping)):
        bits = np.int64(jumping[vector])
        while bits:
            unit, bits = vector * LANES + trailing_zeros(bits), bits & (bits - 1)
            if unit >= units:
                break
            slope = max(float32(0), float32(0.75) * (float32(1) - old[unit] * old[unit]))
            by_x[unit] += slope * _gather(links, unit, by_drive)
            if (old[unit] > 0) != (new[unit] > 0):  # the sums hold this step, in which `old` was still heard
                sign = float32(1 if new[unit] > 0 else -1)
                _credit(links, unit, sign, by_inputs, by_weights)
                _credit(links, unit, -sign, by_drive, by_weights)


@finite_kernel
def run_backwards(
    first: int, last: int, inputs: ndarray, weights: ndarray, edges: ndarray, order: ndarray, targets: ndarray,
    first_x: ndarray, first_y: ndarray, first_z: ndarray, noise: ndarray, constants: ndarray, clock: int, steps: int,
    by_totals: ndarray, by_x: ndarray, by_y: ndarray, by_inputs: ndarray, by_weights: ndarray, by_learnable: ndarray,
) -> None:  # fmt: skip
    """The wiring is as for `run_units`. `by_x` and `by_y` come in for the last state and go out for the first."""
    units = inputs.shape[1]
    size, length = -(-units // LANES) * LANES, min(int(np.sqrt(steps)) + 1, _LONGEST)
    stretches = -(-steps // length)
    saved, saved_z = np.empty((stretches, 3, size), float32), np.empty(stretches, float32)
    xs, inhibited = np.empty((length + 1, size), float32), np.empty(length, float32)
    bits = np.empty(size // LANES, np.uint16)
    for item in range(first, last):
        links, z = (weights[item], edges, order, targets, units), first_z[item]
        # The units that fill the last vector rest, and are never heard.
        xs[0], y = padded(first_x[item], size, -2), padded(first_y[item], size, 0)
        drive = padded(inputs[item], size, -3)
        for unit in range(units):
            if xs[0, unit] > 0:
                _send(links, unit, float32(1), drive)
        for stretch in range(stretches):
            saved[stretch, 0], saved[stretch, 1], saved[stretch, 2], saved_z[stretch] = xs[0], y, drive, z
            if stretch + 1 < stretches:
                now = clock + stretch * length
                z = _advance(xs[:1], y, drive, z, links, noise, constants, now, length, inhibited, bits)

        work, sums = np.zeros((6, size), float32), np.zeros(3 * LANES, float32)
        work[1, :units], work[2, :units], work[3, :units] = by_totals[item], by_x[item], by_y[item]
        for stretch in range(stretches - 1, -1, -1):
            start, (xs[0], work[0], drive) = stretch * length, (saved[stretch, 0], saved[stretch, 1], saved[stretch, 2])
            count = min(length, steps - start)
            z = saved_z[stretch]
            _advance(xs, work[0], drive, z, links, noise, constants, clock + start, count, inhibited, bits)
            for step in range(count - 1, -1, -1):
                _undo(xs[step], xs[step + 1], links, constants, inhibited[step], work, sums, by_weights[item], bits)
        for unit in range(units):
            if first_x[item, unit] > 0:
                _credit(links, unit, float32(1), work[4], by_weights[item])
        by_x[item], by_y[item], by_inputs[item] = work[2, :units], work[3, :units], work[4, :units]
        by_learnable[item] = sums.reshape(3, LANES).sum(1)
