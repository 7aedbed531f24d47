"""Integrate-and-fire neurons on the CPU, a stretch of steps at a time.

Rows are padded to whole vectors and arrays are flat, since a view of a row costs more than a step. The backward pass
keeps the state at the start of each stretch, and runs each again just before it is undone.
"""

from typing import Any

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor
from torch.nn.functional import pad

from sepnet.kernels.cpu.lanes import LANES, load, positive, spread, store, trailing_zeros, within
from sepnet.kernels.cpu.launch import finite_kernel, launch
from sepnet.kernels.cpu.smooth import sigmoid_slope
from sepnet.kernels.dispatch import copies
from sepnet.kernels.integrate_and_fire import SURROGATE_WIDTH

_STRETCH = 64  # steps
_TINY = 1e-20  # added to what decays, which would go denormal and so be slow
_STEEP = 1e30


@finite_kernel
def _is_positive(values: Any) -> Any:
    return within(values * spread(float32(_STEEP)), spread(float32(0)), spread(float32(1)))


@finite_kernel
def _copy_in(rows: ndarray, item: int, start: int, count: int, flat: ndarray, width: int) -> None:
    for step in range(np.uint64(count)):
        row, at = np.uint64(start) + step, step * np.uint64(width)
        for n in range(np.uint64(rows.shape[2])):
            flat[at + n] = rows[item, row, n]


@finite_kernel
def _copy_out(flat: ndarray, width: int, rows: ndarray, item: int, start: int, count: int) -> None:
    for step in range(np.uint64(count)):
        row, at = np.uint64(start) + step, step * np.uint64(width)
        for n in range(np.uint64(rows.shape[2])):
            rows[item, row, n] = flat[at + n]


@finite_kernel
def _run(
    sums: ndarray, count: int, retention: ndarray, lateral: ndarray, refractory: int, reset: bool, waiting: ndarray,
    potentials: ndarray, spikes: ndarray, readiness: ndarray,
) -> None:  # fmt: skip
    """`sums` comes in as the drive and goes out as the potentials before any reset.

    The first row of `potentials` and of `spikes` is the state before the stretch.
    """
    width, zero, one = len(retention), spread(float32(0)), spread(float32(1))
    for row in range(0, count * width, width):
        for first in range(0, width, LANES):
            bits = np.int64(positive(load(spikes, row + first)))
            while bits:
                source, bits = first + trailing_zeros(bits), bits & (bits - 1)
                for at in range(0, width, LANES):
                    store(sums, row + at, load(sums, row + at) + load(lateral, source * width + at))
        for at in range(0, width, LANES):
            wait = load(waiting, at)
            ready = one - within(wait, zero, one)
            value = load(retention, at) * load(potentials, row + at) + load(sums, row + at) + spread(float32(_TINY))
            spike = _is_positive(value - one) * ready
            store(sums, row + at, value)
            store(readiness, row + at, ready)
            store(spikes, row + width + at, spike)
            store(potentials, row + width + at, value * (ready - spike) if reset else value)
            store(waiting, at, wait - (one - ready) + spike * spread(float32(refractory)))


@finite_kernel
def _forward(
    first: int, last: int, drive: ndarray, retention: ndarray, lateral: ndarray, refractory: int, reset: bool,
    states: ndarray, train: ndarray, saved: ndarray,
) -> None:  # fmt: skip
    """`states` is (item, potential or waiting or spikes, neuron). It fills `train` or `saved`, whichever has rows."""
    steps, width = drive.shape[1], len(retention)
    sums, potentials, spikes, readiness = _tapes(width)
    for item in range(first, last):
        potentials[:width], waiting, spikes[:width] = states[item, 0], states[item, 1], states[item, 2]
        for start in range(0, steps, _STRETCH):
            count = min(_STRETCH, steps - start)
            if len(saved):
                state = saved[item, start // _STRETCH]
                state[0], state[1], state[2] = potentials[:width], waiting, spikes[:width]
            sums.fill(0)
            _copy_in(drive, item, start, count, sums, width)
            _run(sums, count, retention, lateral, refractory, reset, waiting, potentials, spikes, readiness)
            if len(train):
                _copy_out(spikes[width:], width, train, item, start, count)
            for n in range(width):
                potentials[n], spikes[n] = potentials[count * width + n], spikes[count * width + n]
        states[item, 0] = potentials[:width]


@finite_kernel
def _tapes(width: int) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    tapes = np.zeros((4, (_STRETCH + 1) * width), float32)
    return tapes[0], tapes[1], tapes[2], tapes[3]


@finite_kernel
def _undo(
    tapes: Any, count: int, retention: ndarray, towards: ndarray, reset: bool, by_rows: ndarray, by_potential: ndarray,
    by_heard: ndarray, by_retention: ndarray, by_lateral: ndarray,
) -> None:  # fmt: skip
    """`by_rows` comes in as the gradient of the spikes and goes out as that of the drive.

    `towards` is `lateral` transposed, or empty if it is all zero.
    """
    (sums, potentials, spikes, readiness), width, one = tapes, len(retention), spread(float32(1))
    for row in range((count - 1) * width, -1, -width):
        for at in range(0, width, LANES):
            ready, by_spike = load(readiness, row + at), load(by_rows, row + at) + load(by_heard, at)
            slope = sigmoid_slope(load(sums, row + at) - one, float32(SURROGATE_WIDTH))
            kept = ready - load(spikes, row + width + at) if reset else one  # no gradient passes the reset
            by_sum = by_spike * ready * slope + kept * load(by_potential, at) + spread(float32(_TINY))
            store(by_rows, row + at, by_sum)
            store(by_potential, at, load(retention, at) * by_sum)
            store(by_retention, at, load(by_retention, at) + by_sum * load(potentials, row + at))
        for at in range(0, width if len(towards) else 0, LANES):
            a = b = c = d = spread(float32(0))  # four sums run side by side
            for n in range(0, width, 4):
                index, column = np.uint64(row + n), n * width + at
                a = a + spread(by_rows[index]) * load(towards, column)
                b = b + spread(by_rows[index + np.uint64(1)]) * load(towards, column + width)
                c = c + spread(by_rows[index + np.uint64(2)]) * load(towards, column + 2 * width)
                d = d + spread(by_rows[index + np.uint64(3)]) * load(towards, column + 3 * width)
            store(by_heard, at, (a + b) + (c + d))
        for first in range(0, width, LANES):
            bits = np.int64(positive(load(spikes, row + first)))
            while bits:
                own, bits = (first + trailing_zeros(bits)) * width, bits & (bits - 1)
                for at in range(0, width, LANES):
                    store(by_lateral, own + at, load(by_lateral, own + at) + load(by_rows, row + at))


@finite_kernel
def _backward(
    first: int, last: int, drive: ndarray, retention: ndarray, lateral: ndarray, refractory: int, reset: bool,
    towards: ndarray, saved: ndarray, by_train: ndarray, by_drive: ndarray, by_potential: ndarray, by_spikes: ndarray,
    by_retention: ndarray, by_lateral: ndarray,
) -> None:  # fmt: skip
    steps, width = drive.shape[1], len(retention)
    sums, potentials, spikes, readiness = tapes = _tapes(width)
    by_rows = np.zeros(_STRETCH * width, float32)
    for item in range(first, last):
        own = by_potential[item], by_spikes[item], by_retention[item], by_lateral[item]
        for start in range((steps - 1) // _STRETCH * _STRETCH, -1, -_STRETCH):
            count, state = min(_STRETCH, steps - start), saved[item, start // _STRETCH]
            potentials[:width], spikes[:width] = state[0], state[2]
            sums.fill(0)
            _copy_in(drive, item, start, count, sums, width)
            _run(sums, count, retention, lateral, refractory, reset, state[1], potentials, spikes, readiness)
            _copy_in(by_train, item, start, count, by_rows, width)
            _undo(tapes, count, retention, towards, reset, by_rows, *own)
            _copy_out(by_rows, width, by_drive, item, start, count)


def _padded(retention: Tensor, lateral: Tensor, *state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    spare = -len(retention) % LANES
    return pad(retention, (0, spare)), pad(lateral, (0, spare, 0, spare)), pad(torch.stack(state, 1), (0, spare))


def forward(
    drive: Tensor, retention: Tensor, lateral: Tensor, potential: Tensor, waiting: Tensor, spikes: Tensor,
    refractory: int, reset: bool,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    retention, lateral, states = _padded(retention, lateral, potential, waiting, spikes)
    layer, train = (retention, lateral.flatten(), refractory, reset), drive.new_empty(drive.shape)
    launch(_forward, len(drive), drive, *layer, states, train, drive.new_empty(0, 0, 0, 0))
    potential, waiting = copies(*states[:, :2, : drive.shape[2]].unbind(1))
    return train, potential, waiting


def backward(
    by_train: Tensor, by_potential: Tensor, by_waiting: Tensor, drive: Tensor, retention: Tensor, lateral: Tensor,
    potential: Tensor, waiting: Tensor, spikes: Tensor, refractory: int, reset: bool,
) -> tuple[Tensor, ...]:  # fmt: skip
    retention, lateral, states = _padded(retention, lateral, potential, waiting, spikes)
    (batch, steps, neurons), width = drive.shape, len(retention)
    drive, layer = drive.contiguous(), (retention, lateral.flatten(), refractory, reset)
    saved = drive.new_empty(batch, -(-steps // _STRETCH), 3, width)
    launch(_forward, batch, drive, *layer, states, drive.new_empty(0, 0, 0), saved)

    towards = lateral.T.flatten() if lateral.any() else lateral.new_empty(0)
    by_drive, (by_potential,) = torch.empty_like(drive), copies(pad(by_potential, (0, width - neurons)))
    by_spikes, by_retention, by_lateral = (drive.new_zeros(batch, size) for size in (width, width, width**2))
    results = by_drive, by_potential, by_spikes, by_retention, by_lateral
    launch(_backward, batch, drive, *layer, towards, saved, by_train, *results)
    unpadded = by_retention.sum(0), by_lateral.sum(0).view(width, width)[:neurons], by_potential, by_spikes
    return by_drive, *copies(*(values[..., :neurons] for values in unpadded))
