"""Integrate-and-fire neurons and their backward pass: a program for each item, with the layer in registers."""

from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from sepnet.kernels import integrate_and_fire as plain
from sepnet.kernels.cuda.launch import launch
from sepnet.kernels.dispatch import copies
from sepnet.kernels.integrate_and_fire import SURROGATE_WIDTH, NeuronState


@triton.jit
def forward_kernel(
    drive: tl.tensor, retentions: tl.tensor, laterals: tl.tensor, potentials: tl.tensor, waits: tl.tensor,
    last_spikes: tl.tensor, train: tl.tensor, peaks: tl.tensor, readiness: tl.tensor,
    steps: int, neurons: int, refractory: float, RECORD: tl.constexpr, RESET: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    item, n = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    own, inside = item * neurons + n, n < neurons
    retention = tl.load(retentions + n, inside, other=0.0)
    lateral = tl.load(laterals + n[:, None] * neurons + n[None, :], inside[:, None] & inside[None, :], other=0.0)
    potential, waiting = tl.load(potentials + own, inside, other=0.0), tl.load(waits + own, inside, other=0.0)
    spikes = tl.load(last_spikes + own, inside, other=0.0)
    for step in range(steps):
        index, ready = (item * steps + step) * neurons + n, tl.where(waiting == 0, 1.0, 0.0)
        potential = retention * potential + tl.load(drive + index, inside, other=0.0)
        potential += tl.sum(spikes[:, None] * lateral, 0)
        if RESET:
            potential *= ready
        spikes = tl.where(potential > 1, ready, 0.0)
        tl.store(train + index, spikes, inside)
        if RECORD:
            tl.store(peaks + index, potential, inside)
            tl.store(readiness + index, ready, inside)
        if RESET:
            potential *= 1 - spikes
        waiting = tl.where(spikes > 0, refractory, tl.maximum(waiting - 1, 0.0))
    tl.debug_barrier()  # the state was read in several layouts; all have it before it is overwritten
    tl.store(potentials + own, potential, inside)
    tl.store(waits + own, waiting, inside)


@triton.jit
def backward_kernel(
    by_train: tl.tensor, by_last: tl.tensor, retentions: tl.tensor, transposed: tl.tensor, train: tl.tensor,
    peaks: tl.tensor, readiness: tl.tensor, by_drive: tl.tensor,
    steps: int, neurons: int, width: float, RESET: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    item, n = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    inside = n < neurons
    retention = tl.load(retentions + n, inside, other=0.0)
    towards = tl.load(transposed + n[:, None] * neurons + n[None, :], inside[:, None] & inside[None, :], other=0.0)
    by_potential, by_sum = (tl.load(by_last + item * neurons + n, inside, other=0.0), tl.zeros((BLOCK,), tl.float32))
    for back in range(steps):
        index = (item * steps + steps - 1 - back) * neurons + n
        ready = tl.load(readiness + index, inside, other=0.0)
        by_spikes = tl.load(by_train + index, inside, other=0.0) + tl.sum(by_sum[:, None] * towards, 0)
        tail = tl.exp(-tl.abs(tl.load(peaks + index, inside, other=0.0) - 1) / width)
        by_sum = by_spikes * ready * tail / ((1 + tail) * (1 + tail) * width)
        if RESET:
            by_potential *= ready * (1 - tl.load(train + index, inside, other=0.0))
        by_sum += by_potential
        tl.store(by_drive + index, by_sum, inside)
        by_potential = retention * by_sum


def _constants(drive: Tensor, reset: bool) -> dict[str, Any]:
    neurons = drive.shape[2]
    return {"RESET": reset, "BLOCK": triton.next_power_of_2(neurons), "num_warps": 8 if neurons > 64 else 2}


def _run(
    drive: Tensor, retention: Tensor, lateral: Tensor, potential: Tensor, waiting: Tensor, spikes: Tensor,
    refractory: int, reset: bool, record: bool,
) -> tuple[Tensor, ...]:  # fmt: skip
    """The spikes and the state after them; with `record`, also the potentials before any reset, and who may fire."""
    (potential, waiting), train = copies(potential, waiting), drive.new_empty(drive.shape)
    peaks, ready = (torch.empty_like(train) if record else train for _ in range(2))
    tensors = drive, retention, lateral, potential, waiting, spikes, train, peaks, ready
    constants = {"RECORD": record, **_constants(drive, reset)}
    launch(forward_kernel, len(drive), *tensors, *drive.shape[1:], float(refractory), **constants)
    return train, potential, waiting, peaks, ready


def forward(*arguments: Any) -> tuple[Tensor, ...]:
    return _run(*arguments, record=False)[:3]  # type: ignore[misc]


def backward(
    by_train: Tensor, by_potential: Tensor, by_waiting: Tensor, drive: Tensor, retention: Tensor, lateral: Tensor,
    first: Tensor, waiting: Tensor, spikes: Tensor, refractory: int, reset: bool,
) -> tuple[Tensor, ...]:  # fmt: skip
    train, _, _, peaks, ready = _run(drive, retention, lateral, first, waiting, spikes, refractory, reset, record=True)
    by_drive = torch.empty_like(train)
    tensors = by_train, by_potential, retention, lateral.T, train, peaks, ready, by_drive
    launch(backward_kernel, len(train), *tensors, *train.shape[1:], SURROGATE_WIDTH, **_constants(drive, reset))
    # What does not recur needs no kernel.
    kept = peaks * (1 - train) if reset else peaks
    potentials = torch.cat([first[:, None], kept[:, :-1]], 1)
    heard = torch.cat([spikes[:, None], train[:, :-1]], 1)
    by_retention, by_lateral = (by_drive * potentials).sum((0, 1)), heard.flatten(0, 1).T @ by_drive.flatten(0, 1)
    return by_drive, by_retention, by_lateral, retention * by_drive[:, 0], by_drive[:, 0] @ lateral.T


def sizes(function: str, drive: Tensor, *others: Any) -> tuple:
    return drive.shape[2], others[-1]


def probe(rand: Callable[..., Tensor], neurons: int, reset: bool) -> object:
    drive, lateral = rand(2, 6, neurons).requires_grad_(), (rand(neurons, neurons) / neurons).requires_grad_()
    state = NeuronState.at_rest(rand(2, neurons))
    spikes, state = plain.integrate_and_fire(drive, rand(neurons), lateral, state, 1, reset)
    return spikes, state, torch.autograd.grad((spikes * rand(2, 6, neurons)).sum(), (drive, lateral))
