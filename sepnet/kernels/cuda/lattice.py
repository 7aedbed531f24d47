"""The lattice recursions: a program for each item and direction, which walks its frames.

One kernel serves them all. It takes a message M, (row, column), to the next frame's prediction P = A^T M B, with sums
of products, or for Viterbi with maxima of sums. Backwards, A and B are transposed. The two products pass through
global memory in tiles, so a lattice may have any width; a barrier after each makes its tiles visible to all lanes.
"""

from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from sepnet.kernels import lattice as plain
from sepnet.kernels.cuda.launch import capped, launch
from sepnet.kernels.lattice import Lattice

_TILE = 64
_PAIRS_AT_ONCE = 1024


@triton.jit
def _accumulate(total: tl.tensor, left: tl.tensor, right: tl.tensor, BEST: tl.constexpr) -> tl.tensor:
    if BEST:
        total = tl.maximum(total, left + right)
    else:
        total += left * right
    return total


@triton.jit
def sweep_kernel(
    seen: tl.tensor, row_steps: tl.tensor, column_steps: tl.tensor, predictions: tl.tensor, scratch: tl.tensor,
    batch: int, frames: int, rows: int, columns: int, moves: int, floor: float,
    BEST: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    job, size = tl.program_id(0).to(tl.int64), rows * columns
    item, back = job % batch, job // batch
    message, halfway = scratch + 2 * job * size, scratch + (2 * job + 1) * size
    kind = seen.dtype.element_ty
    nothing = tl.zeros((ROWS, COLUMNS), kind)
    if BEST:
        nothing -= float("inf")
    # The strides of a transition matrix over the state that is left and the one that is reached.
    row_from, row_to = tl.where(back == 1, 1, rows), tl.where(back == 1, rows, 1)
    column_from, column_to = tl.where(back == 1, 1, columns), tl.where(back == 1, columns, 1)
    scale = tl.zeros((), kind)
    for count in range(frames):
        frame = tl.where(back == 1, frames - 1 - count, count)
        step = item * moves + tl.where(moves > 1, frame - 1 + back, 0)
        a, b = row_steps + step * rows * rows, column_steps + step * columns * columns
        # The first frame has nothing before it, so its sums have no terms.
        row_terms, column_terms = tl.where(count > 0, rows, 0), tl.where(count > 0, columns, 0)

        for first_row in range(0, rows, ROWS):  # halfway = A^T M
            i = first_row + tl.arange(0, ROWS)[:, None]
            for first_column in range(0, columns, COLUMNS):
                j, total = first_column + tl.arange(0, COLUMNS)[None, :], nothing
                for k in range(row_terms):
                    before = tl.load(message + k * columns + j, j < columns, other=0.0)
                    before = before - scale if BEST else tl.maximum(before * scale, floor)
                    total = _accumulate(
                        total, tl.load(a + k * row_from + i * row_to, i < rows, other=0.0), before, BEST
                    )
                tl.store(halfway + i * columns + j, total, (i < rows) & (j < columns))
        tl.debug_barrier()

        pooled = nothing
        for first_row in range(0, rows, ROWS):  # P = halfway B, and the next M is P with the emissions
            i = first_row + tl.arange(0, ROWS)[:, None]
            for first_column in range(0, columns, COLUMNS):
                j, total = first_column + tl.arange(0, COLUMNS)[None, :], nothing
                for k in range(column_terms):
                    moved = tl.load(halfway + i * columns + k, i < rows, other=0.0)
                    onward = tl.load(b + k * column_from + j * column_to, j < columns, other=0.0)
                    total = _accumulate(total, moved, onward, BEST)
                total = tl.where(count > 0, total, 0.0 if BEST else 1.0)
                index, inside = i * columns + j, (i < rows) & (j < columns)
                tl.store(predictions + (job * frames + frame) * size + index, total, inside)
                emission = tl.load(seen + (item * frames + frame) * size + index, inside, other=0.0)
                after = tl.where(inside, _accumulate(nothing, total, emission, BEST), nothing)
                tl.store(message + index, after, inside)
                pooled = tl.maximum(pooled, after) if BEST else pooled + after
        scale = tl.max(pooled) if BEST else 1 / tl.sum(pooled)
        tl.debug_barrier()


@triton.jit
def backtrack_kernel(
    best: tl.tensor, row_steps: tl.tensor, column_steps: tl.tensor, path: tl.tensor,
    frames: int, rows: int, columns: int, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    item, size = tl.program_id(0).to(tl.int64), rows * columns
    chosen = tl.zeros((), tl.int32)
    for count in range(frames):
        frame = frames - 1 - count
        step, row, column = item * (frames - 1) + frame, chosen // columns, chosen % columns
        highest = tl.zeros((), tl.float32) - float("inf")
        for start in range(0, size, BLOCK):
            pair = start + tl.arange(0, BLOCK)
            goes_on = (pair < size) & (count > 0)
            score = tl.load(best + (item * frames + frame) * size + pair, pair < size, other=float("-inf"))
            score += tl.load(row_steps + (step * rows + pair // columns) * rows + row, goes_on, other=0.0)
            score += tl.load(column_steps + (step * columns + pair % columns) * columns + column, goes_on, other=0.0)
            own = tl.max(score)
            chosen = tl.where(own > highest, tl.min(tl.where(score == own, pair, size)), chosen)
            highest = tl.maximum(highest, own)
        tl.store(path + item * frames + frame, chosen)


def predictions(seen: Tensor, row_steps: Tensor, column_steps: Tensor, floor: float) -> Tensor:
    """What the frames before and the frames after say of each frame: (2, batch, frame, row, column), up to a factor.

    The steps are probabilities, (batch, frame - 1 or 1, from, to). Messages add up to one, and stay above `floor`.
    """
    return _sweep(seen, row_steps, column_steps, floor, directions=2, best=False)


def viterbi(lattice: Lattice) -> tuple[Tensor, Tensor]:
    batch, frames, rows, columns = lattice.emissions.shape
    best = _sweep(*lattice, floor=0.0, directions=1, best=True)[0] + lattice.emissions
    path = torch.empty(batch, frames, dtype=torch.int32, device=best.device)
    block = min(_PAIRS_AT_ONCE, triton.next_power_of_2(rows * columns))
    launch(backtrack_kernel, batch, best, *lattice[1:], path, frames, rows, columns, BLOCK=block)
    return path.long() // columns, path.long() % columns


def _sweep(seen: Tensor, row_steps: Tensor, column_steps: Tensor, floor: float, directions: int, best: bool) -> Tensor:
    batch, frames, rows, columns = seen.shape
    result, scratch = seen.new_empty(directions, *seen.shape), seen.new_empty(directions, batch, 2, rows, columns)
    height, width = (min(_TILE, triton.next_power_of_2(size)) for size in (rows, columns))
    height = height // 2 if seen.dtype == torch.float64 and height == _TILE else height  # a double takes two registers
    tensors, sizes = (
        (seen, row_steps, column_steps, result, scratch),
        (batch, frames, rows, columns, row_steps.shape[1]),
    )
    warps = 8 if height * width > 256 else 1
    launch(
        sweep_kernel,
        directions * batch,
        *tensors,
        *sizes,
        floor,
        BEST=best,
        ROWS=height,
        COLUMNS=width,
        num_warps=warps,
        num_stages=1,
    )
    return result


def sizes(function: str, first: Any, *others: Any) -> tuple:
    """Further states only take further tiles."""
    emissions = first.emissions if function == "viterbi" else first
    return tuple(capped(size, _TILE) for size in emissions.shape[-2:])


def probe(rand: Callable[..., Tensor], rows: int, columns: int) -> object:
    shapes = (3, rows, columns), (2, rows, rows), (2, columns, columns)
    lattice = Lattice(*(3 * (rand(1, *shape) + 1e-6).log() for shape in shapes))
    square = rows == columns and plain.marginals([9 * rand(1, 3, rows, rows)], *rand(2, 1, rows, rows))
    return plain.forward_backward(lattice), plain.viterbi(lattice), square
