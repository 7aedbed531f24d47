"""The whole time loop of `NonlinearPCA`: a program for each item, which runs L-BFGS on one frame after another.

`Coincidence.error_and_gradient` derives the equations, and `lbfgs.minimise` is the plain form. L-BFGS sees the
weights as one vector and the error sees them as two matrices, so they pass between the two through global memory,
with a barrier after each write. The history lies there too.
"""

from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from sepnet.kernels import autoencoder as plain
from sepnet.kernels.coincidence import Coincidence
from sepnet.kernels.cuda.launch import launch

_LARGEST = 4096  # streams times channels, each rounded up to a power of two; more would not fit one program


@triton.jit
def _error(
    rows: tl.tensor, columns: tl.tensor, weights: tl.tensor, gradient: tl.tensor, rates: int, streams: int,
    channels: int, STREAMS: tl.constexpr, CHANNELS: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Reads W and V^T from `weights`, and writes half the gradient by each to `gradient`."""
    s, c = tl.arange(0, STREAMS)[:, None], tl.arange(0, CHANNELS)[None, :]
    index, inside, half = s * channels + c, (s < streams) & (c < channels), streams * channels
    encoder, decoder = tl.load(weights + index, inside, other=0.0), tl.load(weights + half + index, inside, other=0.0)
    by_encoder, by_decoder = tl.zeros((STREAMS, CHANNELS), tl.float32), tl.zeros((STREAMS, CHANNELS), tl.float32)
    error = tl.zeros((), tl.float32)
    for rate in range(rates):
        real = tl.load(rows + 2 * rate * channels + c, c < channels, other=0.0)
        imaginary = tl.load(rows + (2 * rate + 1) * channels + c, c < channels, other=0.0)
        first = tl.load(columns + 2 * rate * channels + c, c < channels, other=0.0)
        second = tl.load(columns + (2 * rate + 1) * channels + c, c < channels, other=0.0)
        drive = tl.sum(encoder * real, 1)[:, None] * first + tl.sum(encoder * imaginary, 1)[:, None] * second  # W C
        echo = tl.sum(decoder * real, 1)[:, None] * first + tl.sum(decoder * imaginary, 1)[:, None] * second  # V^T C
        hidden, residual = tl.maximum(drive, 0.0), -echo
        for other in range(streams):
            its_decoder = tl.load(weights + half + other * channels + c, c < channels, other=0.0)
            its_hidden = tl.sum(tl.where(s == other, hidden, 0.0), 0)[None, :]
            residual += tl.sum(decoder * its_decoder, 1)[:, None] * its_hidden  # R = V^T V H - V^T C
            by_decoder += tl.sum(hidden * its_hidden, 1)[:, None] * its_decoder  # H H^T V^T
        error += tl.sum(hidden * (residual - echo))
        gated = tl.where(drive > 0, residual, 0.0)
        by_encoder += tl.sum(gated * first, 1)[:, None] * real + tl.sum(gated * second, 1)[:, None] * imaginary
        by_decoder -= tl.sum(hidden * first, 1)[:, None] * real + tl.sum(hidden * second, 1)[:, None] * imaginary
    tl.store(gradient + index, by_encoder, inside)
    tl.store(gradient + half + index, by_decoder, inside)
    return error


@triton.jit
def _slot(values: tl.tensor, slots: tl.tensor, slot: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(slots == slot, values, 0.0))


@triton.jit
def fit_kernel(
    rows: tl.tensor, columns: tl.tensor, frame_weights: tl.tensor, bases: tl.tensor, reaches: tl.tensor,
    first_steps: tl.tensor, offsets: tl.tensor, scratch: tl.tensor,
    frames: int, rates: int, streams: int, channels: int, iterations: int, history: int,
    stiffness: float, retention: float, armijo: float, backtrack: float,
    STREAMS: tl.constexpr, CHANNELS: tl.constexpr, SLOTS: tl.constexpr,
) -> None:  # fmt: skip
    item, size = tl.program_id(0).to(tl.int64), 2 * streams * channels
    n, slots = tl.arange(0, 2 * STREAMS * CHANNELS), tl.arange(0, SLOTS)
    inside, weights = n < size, scratch + item * (3 + 2 * SLOTS) * size
    slope, gradients = weights + size, weights + 2 * size
    steps, changes = weights + 3 * size, weights + (3 + SLOTS) * size
    for frame in range(frames):
        at = item * frames + frame
        # `offsets` has one frame more than the others: its first is the state.
        before, points = offsets + (at + item) * size, offsets + (at + item + 1) * size
        tl.store(points + n, tl.load(before + n, inside), inside)
        tl.debug_barrier()
        weight, scale = tl.load(frame_weights + at), tl.load(first_steps + at)
        loss, length = tl.zeros((), tl.float32), tl.zeros((), tl.float32) + 1
        inverses, shares = tl.zeros((SLOTS,), tl.float32), tl.zeros((SLOTS,), tl.float32)
        # Round 0 takes no step, and only finds the loss and the gradient at the start.
        for turn in range(iterations + 1):
            oldest, own = tl.maximum(1, turn - history), turn % SLOTS
            step = -length * tl.load(gradients + n, inside & (turn > 0), other=0.0)
            for age in range(turn - oldest):  # Nocedal's two loops
                slot = (turn - 1 - age) % SLOTS
                share = _slot(inverses, slots, slot) * tl.sum(
                    tl.load(steps + slot * size + n, inside, other=0.0) * step
                )
                shares = tl.where(slots == slot, share, shares)
                step -= share * tl.load(changes + slot * size + n, inside, other=0.0)
            step *= scale
            for earlier in range(oldest, turn):
                slot = earlier % SLOTS
                along = tl.sum(tl.load(changes + slot * size + n, inside, other=0.0) * step)
                share = _slot(shares, slots, slot) - _slot(inverses, slots, slot) * along
                step += share * tl.load(steps + slot * size + n, inside, other=0.0)
            trial = tl.load(points + n, inside, other=0.0) + step
            moved = tl.load(reaches + at * size + n, inside, other=0.0) * trial
            tl.store(weights + n, tl.load(bases + at * size + n, inside, other=0.0) + moved, inside)
            tl.store(steps + own * size + n, step, inside)
            tl.debug_barrier()

            factors = at * rates * 2 * channels
            error = _error(
                rows + factors, columns + factors, weights, slope, rates, streams, channels, STREAMS, CHANNELS
            )
            tl.debug_barrier()

            # Read again, so that they take no registers while the error is worked out.
            step = tl.load(steps + own * size + n, inside, other=0.0)
            trial = tl.load(points + n, inside, other=0.0) + step
            gradient = tl.load(gradients + n, inside & (turn > 0), other=0.0)
            strain = trial - retention * tl.load(before + n, inside, other=0.0)
            new_loss = weight * error + stiffness * tl.sum(strain * strain)
            by_weights = tl.load(reaches + at * size + n, inside, other=0.0) * tl.load(slope + n, inside, other=0.0)
            change = 2 * (weight * by_weights + stiffness * strain) - gradient
            curvature = tl.sum(step * change)
            is_convex = curvature > 1e-12
            inverses = tl.where(slots == own, tl.where(is_convex, 1 / tl.maximum(curvature, 1e-12), 0.0), inverses)
            scale = tl.where(is_convex, curvature / tl.maximum(tl.sum(change * change), 1e-18), scale)
            is_better = tl.where(turn == 0, 0.0, new_loss - loss) <= armijo * tl.sum(gradient * step)
            tl.debug_barrier()  # a lane that holds a copy of a weight has read it before its owner writes
            tl.store(changes + own * size + n, change, inside)
            if is_better:
                tl.store(points + n, trial, inside)
                tl.store(gradients + n, gradient + change, inside)
            loss, length = tl.where(is_better, new_loss, loss), tl.where(is_better, 1.0, backtrack * length)
            tl.debug_barrier()


def fit(
    factors: tuple[Tensor, Tensor], weights: Tensor, bases: Tensor, reaches: Tensor, first_steps: Tensor,
    state: Tensor, constants: tuple[float, float, float, float], iterations: int, history: int,
) -> Tensor | None:  # fmt: skip
    """The offsets after each frame, in the shape of `bases`."""
    batch, frames, _, streams, channels = bases.shape
    blocks = {"STREAMS": triton.next_power_of_2(streams), "CHANNELS": triton.next_power_of_2(channels)}
    if blocks["STREAMS"] * blocks["CHANNELS"] > _LARGEST:
        return None
    slots = triton.next_power_of_2(history + 1)
    offsets = torch.cat([state[:, None], torch.empty_like(bases)], 1).contiguous()
    scratch = bases.new_empty(batch, 3 + 2 * slots, 2 * streams * channels)
    tensors = *factors, weights, bases, reaches, first_steps, offsets, scratch
    sizes = frames, factors[0].shape[2], streams, channels, iterations, history
    launch(
        fit_kernel, batch, *tensors, *sizes, *map(float, constants), **blocks, SLOTS=slots, num_warps=8, num_stages=1
    )
    return offsets[:, 1:]


def sizes(function: str, factors: Any, weights: Tensor, bases: Tensor, *others: Any) -> tuple:
    return tuple(bases.shape[-2:])


def probe(rand: Callable[..., Tensor], streams: int, channels: int) -> object:
    scale = (5 / channels) ** 0.5  # keeps the products, and so the steps, of one size
    rows, bases = scale * (rand(1, 2, 2, 2, channels) - 0.5), scale * rand(1, 2, 2, streams, channels) / 2
    coincidence = Coincidence(rows, rows * rand(channels))
    return plain.fit(coincidence, rand(1, 2), bases, bases / scale, rand(1, 2), bases[:, 0] / 4, 0.1, 0.5, 2) / scale
