"""Competitive pulsed neurons: a program for each item, which walks its inputs a few at a time.

Weights and traces stay in global memory. Several lanes may hold one of them, so a barrier stands between each read and
the write that replaces it, and another before the next read.
"""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from sepnet.kernels import competition as plain
from sepnet.kernels.competition import Contest, ContestState
from sepnet.kernels.cuda.launch import launch
from sepnet.kernels.dispatch import copies

_INPUTS_AT_ONCE = 2


@triton.jit
def compete_kernel(
    pulses: tl.tensor, traces: tl.tensor, control: tl.tensor, waits: tl.tensor, weights: tl.tensor, firings: tl.tensor,
    frames: int, inputs: int, neurons: int, clocks: int, kept: float, retention: float, threshold: float, gate: float,
    beta: float, refractory: float, nfd_retention: float, nfd_weight: float, mfd_retention: float, mfd_weight: float,
    rate: float, INPUTS: tl.constexpr, NEURONS: tl.constexpr,
) -> None:  # fmt: skip
    item, n = tl.program_id(0).to(tl.int64), tl.arange(0, NEURONS)
    own_traces, own_weights = traces + item * inputs, weights + (item * neurons + n[:, None]) * inputs
    waiting = tl.load(waits + item * neurons + n, n < neurons, other=0.0)
    nfd, mfd = tl.load(control + 2 * item), tl.load(control + 2 * item + 1)
    for frame in range(frames):
        arriving = pulses + (item * frames + frame) * inputs
        level, rise = tl.zeros((NEURONS,), tl.float32), tl.zeros((NEURONS,), tl.float32)
        total, total_rise = tl.zeros((), tl.float32), tl.zeros((), tl.float32)
        for first in range(0, inputs, INPUTS):
            k = first + tl.arange(0, INPUTS)[None, :]
            margin = tl.load(own_weights + k, (n[:, None] < neurons) & (k < inputs), other=0.0) - beta
            trace = tl.load(own_traces + k, k < inputs, other=0.0)
            inflow = tl.load(arriving + k, k < inputs, other=0.0) / clocks
            level, rise = level + tl.sum(margin * trace, 1), rise + tl.sum(margin * inflow, 1)
            total, total_rise = total + tl.sum(trace), total_rise + tl.sum(inflow)
        fired, won = tl.zeros((NEURONS,), tl.float32), tl.zeros((NEURONS,), tl.float32)
        for _ in range(clocks):
            level, total = retention * level + rise, retention * total + total_rise
            is_open = tl.where(total >= gate, 1.0, 0.0)
            above = is_open * tl.where((level + (nfd - mfd) > threshold) & (n < neurons), 1.0, 0.0)
            count = tl.sum(above, 0)
            nfd = nfd_retention * nfd + is_open * tl.where(count == 0, nfd_weight, 0.0)
            mfd = mfd_retention * mfd + tl.where(count > 1, mfd_weight, 0.0)
            winner = above * tl.where(count == 1, 1.0, 0.0)
            spikes = tl.where(waiting == 0, winner, 0.0)
            waiting = tl.where(spikes > 0, refractory, tl.maximum(waiting - 1, 0.0))
            fired, won = fired + spikes, won + winner
        tl.store(firings + (item * frames + frame) * neurons + n, fired, n < neurons)

        length = tl.zeros((NEURONS,), tl.float32)
        for first in range(0, inputs, INPUTS):
            k = first + tl.arange(0, INPUTS)[None, :]
            is_learning = (n[:, None] < neurons) & (k < inputs) & (rate > 0)
            inflow = tl.load(arriving + k, k < inputs, other=0.0) / clocks
            trace = kept * tl.load(own_traces + k, k < inputs, other=0.0) + inflow * ((1 - kept) / (1 - retention))
            weight = tl.load(own_weights + k, is_learning, other=0.0) + rate * won[:, None] * trace
            length += tl.sum(weight * weight, 1)
            tl.debug_barrier()
            tl.store(own_traces + k, trace, k < inputs)
            tl.store(own_weights + k, weight, is_learning)
        tl.debug_barrier()
        if rate > 0:
            for first in range(0, inputs, INPUTS):
                k = first + tl.arange(0, INPUTS)[None, :]
                is_synapse = (n[:, None] < neurons) & (k < inputs)
                weight = tl.load(own_weights + k, is_synapse, other=0.0) / tl.sqrt(length + 1e-24)[:, None]
                tl.debug_barrier()
                tl.store(own_weights + k, weight, is_synapse)
            tl.debug_barrier()
    tl.store(waits + item * neurons + n, waiting, n < neurons)
    tl.store(control + 2 * item, nfd)
    tl.store(control + 2 * item + 1, mfd)


def compete(pulses: Tensor, state: ContestState, contest: Contest, clocks: int) -> tuple[Tensor, ContestState]:
    state, (batch, frames, inputs), neurons = (ContestState(*copies(*state)), pulses.shape, state.weights.shape[1])
    firings, constants = (pulses.new_empty(batch, frames, neurons), map(float, (contest.retention**clocks, *contest)))
    blocks = {"INPUTS": _INPUTS_AT_ONCE, "NEURONS": triton.next_power_of_2(neurons)}
    launch(
        compete_kernel,
        batch,
        pulses,
        *state,
        firings,
        frames,
        inputs,
        neurons,
        clocks,
        *constants,
        **blocks,
        num_warps=1 if neurons <= 128 else 4,
        num_stages=1,
        enable_fp_fusion=False,  # or two lanes could round one sum differently, and disagree on a spike
    )
    return firings, state


def sizes(function: str, pulses: Tensor, state: ContestState, *others: Any) -> tuple:
    return (state.weights.shape[1],)


def probe(rand: Callable[..., Tensor], neurons: int) -> object:
    contest = Contest(0.9, 1e-4, 1.0, 0.3, 1.0, 0.5, 0.8, 0.6, 1.0, learning_rate=0.01)
    weights = rand(1, neurons, 11) / 4
    weights[:, -1] += 0.5  # so that one neuron wins, and learns
    return plain.compete(
        2 * rand(1, 2, 11), ContestState(rand(1, 11), rand(1, 2), 0 * rand(1, neurons), weights), contest, 5
    )
