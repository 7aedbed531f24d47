"""Competitive pulsed neurons on the CPU."""

import numpy as np
import torch
from numpy import float32, ndarray
from torch import Tensor

from sepnet.kernels.competition import Contest, ContestState
from sepnet.kernels.cpu.launch import finite_kernel, launch
from sepnet.kernels.dispatch import copies


@finite_kernel
def _compete(
    first: int, last: int, pulses: ndarray, traces: ndarray, control: ndarray, waiting: ndarray, weights: ndarray,
    constants: ndarray, clocks: int, firings: ndarray,
) -> None:  # fmt: skip
    (retention, threshold, gate, beta, refractory, nfd_retention, nfd_weight, mfd_retention, mfd_weight, rate) = (
        constants
    )
    zero, one, neurons = float32(0), float32(1), weights.shape[1]
    level, rise, won = np.empty(neurons, float32), np.empty(neurons, float32), np.empty(neurons, float32)
    kept = retention**clocks
    for item in range(first, last):
        trace, wait, weight, (nfd, mfd) = traces[item], waiting[item], weights[item], control[item]
        for frame in range(pulses.shape[1]):
            inflow = pulses[item, frame] / float32(clocks)
            total, total_rise = trace.sum(), inflow.sum()
            for n in range(neurons):
                held = added = zero
                for k in range(len(trace)):
                    held += (weight[n, k] - beta) * trace[k]
                    added += (weight[n, k] - beta) * inflow[k]
                level[n], rise[n], won[n] = held, added, zero
            for clock in range(clocks):
                total = retention * total + total_rise
                bar, count, winner = threshold - (nfd - mfd), zero, zero
                for n in range(neurons):
                    level[n] = retention * level[n] + rise[n]
                    count += one if level[n] > bar else zero
                    winner += float32(n) if level[n] > bar else zero
                is_open = total >= gate
                nfd = nfd_retention * nfd + (nfd_weight if is_open and count == zero else float32(1e-20))
                mfd = mfd_retention * mfd + (mfd_weight if is_open and count > one else float32(1e-20))
                if is_open and count == one:
                    won[int(winner)] += one
                    if wait[int(winner)] <= clock:  # counted from the frame's start
                        wait[int(winner)] = clock + one + refractory
                        firings[item, frame, int(winner)] += one
            trace[:] = kept * trace + inflow * ((one - kept) / (one - retention)) + float32(1e-20)  # never denormal
            for n in range(neurons):
                wait[n] = max(zero, wait[n] - clocks)
                if rate * won[n] > zero:
                    weight[n] += rate * won[n] * trace
                    weight[n] /= np.sqrt((weight[n] * weight[n]).sum())
        control[item, 0], control[item, 1] = nfd, mfd


def compete(pulses: Tensor, state: ContestState, contest: Contest, clocks: int) -> tuple[Tensor, ContestState]:
    state = ContestState(*copies(*state))
    firings = pulses.new_zeros(*pulses.shape[:2], state.weights.shape[1])
    launch(_compete, len(pulses), pulses, *state, torch.tensor(contest, dtype=torch.float32), clocks, firings)
    return firings, state
