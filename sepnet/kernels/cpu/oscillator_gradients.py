"""The backward pass of the oscillators on the CPU.

It runs the layer again, keeps x for a stretch of steps, and undoes those steps one by one. If there are several
stretches, a run before that saves the state at the start of each, so memory grows with the root of the steps.
With g = dt by_x' as the gradient of a unit's drive, one step is undone by

    by_x = by_x' (1 + 3 dt (1 - x^2)) + by_y' dt epsilon gamma (1 - tanh^2(x / beta)) / beta + jump'(x) sum_j w_j g_j,
    by_y = by_y' (1 - dt epsilon) - g.

No y is kept. The gradient of epsilon needs the sum of by_y' y over the steps, but y is a leaky sum of its targets
gamma (1 + tanh(x / beta)). So each target is weighted instead by the leaky sum of the `later` by_y'.

The links are touched only for the few units that are in mid-jump.
"""

from typing import Any

import numpy as np
from numpy import float32, ndarray, uint64

from sepnet.kernels.cpu.lanes import LANES, load, positive, spread, store, trailing_zeros, within
from sepnet.kernels.cpu.launch import finite_kernel, inner_kernel
from sepnet.kernels.cpu.smooth import SATURATED, sigmoid_slope, tanh
from sepnet.kernels.oscillators import NOISE_SPAN, NOISE_STRIDE
from sepnet.kernels.surrogate import WIDTH

_KEPT = 2**20  # potentials that a stretch may always hold, so that a small layer has only one
_LATER, _BY_TOTAL, _BY_X, _BY_Y, _BY_INPUTS, _BY_DRIVE = range(6)  # the rows of `work`
_TINY = 1e-18  # added to gradients that would decay into slow denormals


@finite_kernel
def _aligned(size: int) -> ndarray:
    """Zeros that begin on a cache line, so that no vector straddles two."""
    spare = np.zeros(size + LANES, float32)
    skipped = -np.int64(spare.ctypes.data) // 4 % LANES
    return spare[skipped : skipped + size]


@finite_kernel
def padded(values: ndarray, size: int, filling: float) -> ndarray:
    result = _aligned(size)
    result[:] = filling
    for i in range(len(values)):
        result[i] = values[i]
    return result


@inner_kernel
def _copy(source: ndarray, target: ndarray) -> None:
    """Numba's own assignment of arrays is many times slower."""
    for at in range(0, len(source), LANES):
        store(target, at, load(source, at))


@inner_kernel
def _switch(x: Any, beta: float32) -> Any:
    """tanh(x / beta), which is plus or minus one unless a unit is in mid-jump."""
    u = x * spread(float32(1) / beta)
    if positive(spread(float32(SATURATED**2)) - u * u):
        return tanh(u)
    return within(u, spread(float32(-1)), spread(float32(1)))


@inner_kernel
def _send(links: Any, source: uint64, amount: float32, totals: ndarray) -> None:
    """Add `amount` times the weight of each of the source's links to its target's total."""
    weights, edges, targets, units = links
    if len(edges):
        for edge in range(edges[source], edges[source + uint64(1)]):
            totals[targets[edge]] += amount * weights[edge]
    else:
        for target in range(uint64(units)):
            totals[target] += amount * weights[source * uint64(units) + target]


@inner_kernel
def _gather(links: Any, source: uint64, values: ndarray) -> float32:
    """The weighted sum of the values of the source's targets."""
    (weights, edges, targets, units), total = links, float32(0)
    if len(edges):
        for edge in range(edges[source], edges[source + uint64(1)]):
            total += weights[edge] * values[targets[edge]]
    else:
        for target in range(uint64(units)):
            total += weights[source * uint64(units) + target] * values[target]
    return total


@inner_kernel
def _credit(links: Any, source: uint64, sign: float32, sums: ndarray, less: ndarray, by_weights: ndarray) -> None:
    """A link's gradient is its target's g summed while its source is active: a difference of running `sums`."""
    _, edges, targets, units = links
    if len(edges):
        for edge in range(edges[source], edges[source + uint64(1)]):
            by_weights[edge] += sign * (sums[targets[edge]] - less[targets[edge]])
    else:
        for target in range(uint64(units)):
            by_weights[source * uint64(units) + target] += sign * (sums[target] - less[target])


@inner_kernel
def _marked(marks: ndarray, units: int, found: ndarray) -> uint64:
    """List the units whose bits are set, and return how many they are."""
    count = uint64(0)
    for word in range(uint64(len(marks))):
        bits = marks[word]
        while bits:
            found[count] = uint64(64) * word + trailing_zeros(bits)
            count, bits = count + uint64(found[count] < units), bits & (bits - uint64(1))
    return count


@inner_kernel
def _advance(
    xs: ndarray, y: ndarray, drive: ndarray, z: float32, links: Any, noise: ndarray, constants: ndarray, clock: int,
    steps: int, inhibited: ndarray, crossings: Any, found: ndarray,
) -> float32:  # fmt: skip
    """From the x in the first row of `xs`; the later rows, which wrap round, get the later x. It returns z.

    For each step, it notes whether the units are `inhibited`, and marks their `crossings` of zero.
    """
    dt, epsilon, gamma, beta, _, inhibition, zeta, xi, theta = constants
    units, one, three = links[3], spread(float32(1)), spread(float32(3))
    (by_vector, by_word), count = crossings, 0
    for unit in range(uint64(units)):
        count += xs[0, unit] > 0
    for step in range(steps):
        old, new = xs[step % len(xs)], xs[(step + 1) % len(xs)]
        inhibited[step], offset = z > theta, (clock + step) * NOISE_STRIDE % NOISE_SPAN
        bias = spread(float32(2) - inhibition * inhibited[step])
        z += dt * (float32(count > zeta * units) - xi * z)
        for vector in range(uint64(len(y) // LANES)):
            at = np.int64(vector) * LANES
            x, recovery = load(old, at), load(y, at)
            total = bias + load(drive, at) + load(noise, offset + at) - recovery
            after = x + spread(dt) * (x * (three - x * x) + total)
            target = spread(gamma) * (one + _switch(x, beta))
            store(new, at, after)
            store(y, at, recovery + spread(dt * epsilon) * (target - recovery))
            by_vector[step, vector] = positive(x) ^ positive(after)
        for index in range(_marked(by_word[step], units, found)):
            sign = 1 if new[found[index]] > 0 else -1
            count += sign
            _send(links, found[index], float32(sign), drive)
    return z


@inner_kernel
def _undo_activity(new: ndarray, work: ndarray) -> None:
    """What a step's x adds to the activity. In a loop of its own, the divisions of several vectors overlap."""
    by_total, by_x = work[_BY_TOTAL], work[_BY_X]
    for at in range(0, len(new), LANES):
        slope = sigmoid_slope(load(new, at), float32(WIDTH))
        store(by_x, at, load(by_x, at) + spread(float32(_TINY)) + load(by_total, at) * slope)


@inner_kernel
def _undo_potentials(old: ndarray, dt: float32, work: ndarray, jumping: ndarray) -> None:
    """Equation 1 backwards. It marks the units that are in mid-jump."""
    by_x, by_inputs, by_drive = work[_BY_X], work[_BY_INPUTS], work[_BY_DRIVE]
    for vector in range(uint64(len(old) // LANES)):
        at = np.int64(vector) * LANES
        x, by_after = load(old, at), load(by_x, at)
        g, inside = spread(dt) * by_after, spread(float32(1)) - x * x
        store(by_x, at, by_after + g * (spread(float32(3)) * inside))
        store(by_drive, at, g)
        store(by_inputs, at, load(by_inputs, at) + g)
        jumping[vector] = positive(inside)


@inner_kernel
def _undo_recoveries(old: ndarray, constants: ndarray, is_inhibited: float32, work: ndarray, sums: ndarray) -> None:
    """Equation 2 backwards. `sums` gathers the gradients of the three constants, lane by lane."""
    dt, epsilon, gamma, beta = constants[:4]
    later, by_x, by_y, by_drive = work[_LATER], work[_BY_X], work[_BY_Y], work[_BY_DRIVE]
    one, rate = spread(float32(1)), spread(dt * epsilon)
    by_epsilon = by_gamma = by_all = spread(float32(0))
    for at in range(0, len(old), LANES):
        switch, by_recovery, g = _switch(load(old, at), beta), load(by_y, at), load(by_drive, at)
        through_y = by_recovery * (one - switch * switch) * spread(dt * epsilon * gamma / beta)
        change = by_recovery - rate * load(later, at)
        store(later, at, load(later, at) + change)
        store(by_x, at, load(by_x, at) + through_y)
        store(by_y, at, by_recovery - rate * by_recovery - g)
        by_epsilon = by_epsilon + change * (one + switch)
        by_gamma, by_all = by_gamma + by_recovery * (one + switch), by_all + g
    store(sums, 0, load(sums, 0) + spread(dt * gamma) * by_epsilon)
    store(sums, LANES, load(sums, LANES) + rate * by_gamma)
    store(sums, 2 * LANES, load(sums, 2 * LANES) - spread(is_inhibited) * by_all)


@inner_kernel
def _undo_links(
    old: ndarray, links: Any, work: ndarray, by_weights: ndarray, jumping: ndarray, crossing: ndarray, found: ndarray
) -> None:
    """The coupling backwards, for the marked units."""
    by_x, by_inputs, by_drive, units = work[_BY_X], work[_BY_INPUTS], work[_BY_DRIVE], links[3]
    for index in range(_marked(jumping, units, found)):
        unit = found[index]
        by_x[unit] += float32(0.75) * (float32(1) - old[unit] * old[unit]) * _gather(links, unit, by_drive)
    for index in range(_marked(crossing, units, found)):  # the sums hold this step, in which `old` was still heard
        _credit(links, found[index], float32(-1 if old[found[index]] > 0 else 1), by_inputs, by_drive, by_weights)


@finite_kernel
def run_backwards(
    first: int, last: int, inputs: ndarray, weights: ndarray, edges: ndarray, order: ndarray, targets: ndarray,
    first_x: ndarray, first_y: ndarray, first_z: ndarray, noise: ndarray, constants: ndarray, clock: int, steps: int,
    by_totals: ndarray, by_x: ndarray, by_y: ndarray, by_inputs: ndarray, by_weights: ndarray, by_learnable: ndarray,
) -> None:  # fmt: skip
    """The wiring is as for `run_units`. `by_x` and `by_y` come in for the last state and go out for the first."""
    units = inputs.shape[1]
    size = -(-units // LANES) * LANES
    length = min(steps, max(int(np.sqrt(steps)) + 1, _KEPT // size))
    stretches = -(-steps // length)
    saved, saved_z = _aligned(stretches * 3 * size).reshape(-1, 3, size), np.empty(stretches, float32)
    xs, inhibited = _aligned((length + 1) * size).reshape(-1, size), np.empty(length, float32)
    # A bit a unit, which is written by vector and read by word, and room to list the units whose bits are set.
    crossed, jumping = np.zeros((length, -(-size // 64)), uint64), np.zeros(-(-size // 64), uint64)
    crossings, jumps, found = (crossed.view(np.uint16), crossed), jumping.view(np.uint16), np.empty(size + 1, uint64)
    for item in range(first, last):
        # In the order of their sources, so that a unit's links lie together.
        own_weights = weights[item][order] if len(edges) else weights[item]
        by_own = np.zeros_like(own_weights) if len(edges) else by_weights[item]
        links, z = (own_weights, edges, targets, units), first_z[item]
        # The units that fill the last vector rest, and are never heard.
        xs[0], y = padded(first_x[item], size, -2), padded(first_y[item], size, 0)
        drive = padded(inputs[item], size, -3)
        for unit in range(units):
            if xs[0, unit] > 0:
                _send(links, uint64(unit), float32(1), drive)
        for stretch in range(stretches):
            for row, values in enumerate((xs[0], y, drive)):
                _copy(values, saved[stretch, row])
            saved_z[stretch] = z
            if stretch + 1 < stretches:
                now = clock + stretch * length
                z = _advance(xs[:1], y, drive, z, links, noise, constants, now, length, inhibited, crossings, found)

        work, sums = _aligned(6 * size).reshape(6, size), _aligned(3 * LANES)
        work[_BY_TOTAL, :units] = by_totals[item]
        work[_BY_X, :units], work[_BY_Y, :units] = by_x[item], by_y[item]
        for stretch in range(stretches - 1, -1, -1):
            start, y, drive = stretch * length, saved[stretch, 1], saved[stretch, 2]
            _copy(saved[stretch, 0], xs[0])
            count = min(length, steps - start)
            z = saved_z[stretch]
            _advance(xs, y, drive, z, links, noise, constants, clock + start, count, inhibited, crossings, found)
            for step in range(count - 1, -1, -1):
                _undo_activity(xs[step + 1], work)
                _undo_potentials(xs[step], constants[0], work, jumps)
                _undo_recoveries(xs[step], constants, inhibited[step], work, sums)
                _undo_links(xs[step], links, work, by_own, jumping, crossed[step], found)
        work[_BY_DRIVE] = 0
        for unit in range(units):
            if first_x[item, unit] > 0:
                _credit(links, uint64(unit), float32(1), work[_BY_INPUTS], work[_BY_DRIVE], by_own)
        by_weights[item][order] = by_own[: len(order)]
        by_x[item], by_y[item] = work[_BY_X, :units], work[_BY_Y, :units]
        by_inputs[item] = work[_BY_INPUTS, :units]
        by_learnable[item] = sums.reshape(3, LANES).sum(1)
        by_learnable[item, 0] -= constants[0] * (work[_LATER, :units] * first_y[item]).sum()  # y's first term
