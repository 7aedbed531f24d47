"""The backward pass of the oscillators on the CPU.

It runs the layer again and saves its state now and then. Each stretch is then run a third time and undone step by step,
so memory grows with the root of the steps. With g = dt by_x' as the gradient of a unit's drive, one step is undone by

    by_x = by_x' (1 + 3 dt (1 - x^2)) + by_y' dt epsilon gamma (1 - tanh^2(x / beta)) / beta + jump'(x) sum_j w_j g_j,
    by_y = by_y' (1 - dt epsilon) - g.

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

_LONGEST = 256  # steps in a stretch; y is run backwards within one, which magnifies its rounding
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
    steps: int, inhibited: ndarray, marks: Any,
) -> float32:  # fmt: skip
    """From the x in the first row of `xs`; the later rows, which wrap round, get the later x. It returns z."""
    dt, epsilon, gamma, beta, _, inhibition, zeta, xi, theta = constants
    units, one, three = links[3], spread(float32(1)), spread(float32(3))
    (changes, words, _, _, found), count = marks, 0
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
            changes[vector] = positive(x) ^ positive(after)
        for index in range(_marked(words, units, found)):
            sign = 1 if new[found[index]] > 0 else -1
            count += sign
            _send(links, found[index], float32(sign), drive)
    return z


@inner_kernel
def _undo(
    old: ndarray, new: ndarray, links: Any, constants: ndarray, is_inhibited: float32, work: ndarray, sums: ndarray,
    by_weights: ndarray, marks: Any,
) -> None:  # fmt: skip
    """One step back, from the x `new` to `old`. `sums` gathers the gradients of the three constants, lane by lane."""
    dt, epsilon, gamma, beta = constants[:4]
    y, by_total, by_x, by_y, by_inputs, by_drive = work[0], work[1], work[2], work[3], work[4], work[5]
    one, rate, tiny, units = spread(float32(1)), spread(dt * epsilon), spread(float32(_TINY)), links[3]
    by_epsilon = by_gamma = by_all = spread(float32(0))
    jumping, words, crossing, crossed, found = marks
    for vector in range(uint64(len(y) // LANES)):
        at = np.int64(vector) * LANES
        x, after, by_recovery = load(old, at), load(new, at), load(by_y, at)
        switch = _switch(x, beta)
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
        jumping[vector], crossing[vector] = positive(inside), positive(x) ^ positive(after)
    store(sums, 0, load(sums, 0) + spread(dt) * by_epsilon)
    store(sums, LANES, load(sums, LANES) + rate * by_gamma)
    store(sums, 2 * LANES, load(sums, 2 * LANES) - spread(is_inhibited) * by_all)

    for index in range(_marked(words, units, found)):
        unit = found[index]
        by_x[unit] += float32(0.75) * (float32(1) - old[unit] * old[unit]) * _gather(links, unit, by_drive)
    for index in range(_marked(crossed, units, found)):  # the sums hold this step, in which `old` was still heard
        _credit(links, found[index], float32(1 if new[found[index]] > 0 else -1), by_inputs, by_drive, by_weights)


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
    saved, saved_z = _aligned(stretches * 3 * size).reshape(-1, 3, size), np.empty(stretches, float32)
    xs, inhibited = _aligned((length + 1) * size).reshape(-1, size), np.empty(length, float32)
    # Two sets of a bit a unit, each by vector and by word, and room to list the units whose bits are set.
    words, more = np.zeros((2, -(-size // 64)), uint64)
    bits = words.view(np.uint16), words, more.view(np.uint16), more, np.empty(size + 1, uint64)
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
                z = _advance(xs[:1], y, drive, z, links, noise, constants, now, length, inhibited, bits)

        work, sums = _aligned(6 * size).reshape(6, size), _aligned(3 * LANES)
        work[1, :units], work[2, :units], work[3, :units] = by_totals[item], by_x[item], by_y[item]
        for stretch in range(stretches - 1, -1, -1):
            start, drive = stretch * length, saved[stretch, 2]
            _copy(saved[stretch, 0], xs[0])
            _copy(saved[stretch, 1], work[0])
            count = min(length, steps - start)
            z = saved_z[stretch]
            _advance(xs, work[0], drive, z, links, noise, constants, clock + start, count, inhibited, bits)
            for step in range(count - 1, -1, -1):
                _undo(xs[step], xs[step + 1], links, constants, inhibited[step], work, sums, by_own, bits)
        work[5] = 0
        for unit in range(units):
            if first_x[item, unit] > 0:
                _credit(links, uint64(unit), float32(1), work[4], work[5], by_own)
        by_weights[item][order] = by_own[: len(order)]
        by_x[item], by_y[item], by_inputs[item] = work[2, :units], work[3, :units], work[4, :units]
        by_learnable[item] = sums.reshape(3, LANES).sum(1)
