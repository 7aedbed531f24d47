"""Competitive pulsed neurons: a program for each item, with the weights in registers."""

import triton
import triton.language as tl
from torch import Tensor

from sepnet.kernels.competition import Contest, ContestState
from sepnet.kernels.cuda.launch import launch
from sepnet.kernels.dispatch import copies


@triton.jit
def compete_kernel(
    pulses: tl.tensor, traces: tl.tensor, control: tl.tensor, waits: tl.tensor, weights: tl.tensor, firings: tl.tensor,
    frames: int, inputs: int, neurons: int, clocks: int, kept: float, retention: float, threshold: float, gate: float,
    beta: float, refractory: float, nfd_retention: float, nfd_weight: float, mfd_retention: float, mfd_weight: float,
    rate: float, INPUTS: tl.constexpr, NEURONS: tl.constexpr,
) -> None:  # fmt: skip
    item, k, n = tl.program_id(0).to(tl.int64), tl.arange(0, INPUTS), tl.arange(0, NEURONS)
    synapse = (item * neurons + n[:, None]) * inputs + k[None, :]
    is_synapse = (n[:, None] < neurons) & (k[None, :] < inputs)
    weight = tl.load(weights + synapse, is_synapse, other=0.0)
    trace = tl.load(traces + item * inputs + k, k < inputs, other=0.0)
    waiting = tl.load(waits + item * neurons + n, n < neurons, other=0.0)
    nfd, mfd = tl.load(control + 2 * item), tl.load(control + 2 * item + 1)
    for frame in range(frames):
        inflow = tl.load(pulses + (item * frames + frame) * inputs + k, k < inputs, other=0.0) / clocks
        level, rise = (tl.sum((weight - beta) * trace[None, :], 1), tl.sum((weight - beta) * inflow[None, :], 1))
        total, total_rise = tl.sum(trace, 0), tl.sum(inflow, 0)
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
        trace = kept * trace + inflow * ((1 - kept) / (1 - retention))
        if rate > 0:
            weight += rate * won[:, None] * trace[None, :]
            weight /= tl.sqrt(tl.sum(weight * weight, 1) + 1e-24)[:, None]
        tl.store(firings + (item * frames + frame) * neurons + n, fired, n < neurons)
    tl.debug_barrier()  # every lane has read the state before any overwrites it
    tl.store(weights + synapse, weight, is_synapse)
    tl.store(traces + item * inputs + k, trace, k < inputs)
    tl.store(waits + item * neurons + n, waiting, n < neurons)
    tl.store(control + 2 * item, nfd)
    tl.store(control + 2 * item + 1, mfd)


def compete(pulses: Tensor, state: ContestState, contest: Contest, clocks: int) -> tuple[Tensor, ContestState]:
    state, (batch, frames, inputs), neurons = (ContestState(*copies(*state)), pulses.shape, state.weights.shape[1])
    firings, constants = (pulses.new_empty(batch, frames, neurons), map(float, (contest.retention**clocks, *contest)))
    blocks = {"INPUTS": triton.next_power_of_2(inputs), "NEURONS": triton.next_power_of_2(neurons)}
    launch(compete_kernel, batch, pulses, *state, firings, frames, inputs, neurons, clocks, *constants, **blocks)
    return firings, state
