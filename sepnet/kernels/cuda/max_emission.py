"""Max-emission costs: a program for each tile of pairs in each frame."""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from sepnet.kernels import max_emission as plain
from sepnet.kernels.cuda.launch import launch


@triton.jit
def costs_kernel(
    y: tl.tensor, a: tl.tensor, b: tl.tensor, rows: tl.tensor, columns: tl.tensor, costs: tl.tensor,
    frames: int, features: int, a_states: int, b_states: int, height: int, width: int,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    job, across, down = tl.program_id(0).to(tl.int64), tl.cdiv(width, COLUMNS), tl.cdiv(height, ROWS)
    frame = job // (across * down)  # counted through the whole batch
    i = job // across % down * ROWS + tl.arange(0, ROWS)
    j = job % across * COLUMNS + tl.arange(0, COLUMNS)
    row = frame // frames * a_states + tl.load(rows + frame * height + i, i < height, other=0)
    column = frame // frames * b_states + tl.load(columns + frame * width + j, j < width, other=0)
    total = tl.zeros((ROWS, COLUMNS), tl.float32)
    for start in range(0, features, DEPTH):
        d = start + tl.arange(0, DEPTH)
        seen = tl.load(y + frame * features + d, d < features, other=0.0)
        first = tl.load(a + row[:, None] * features + d[None, :], d[None, :] < features, other=0.0)
        second = tl.load(b + column[:, None] * features + d[None, :], d[None, :] < features, other=0.0)
        error = tl.maximum(first[:, None, :], second[None, :, :]) - seen[None, None, :]
        total += tl.sum(error * error, 2)
    inside = (i[:, None] < height) & (j[None, :] < width)
    tl.store(costs + (frame * height + i[:, None]) * width + j[None, :], total, inside)


def pair_costs(observed: Tensor, first: Tensor, second: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    (batch, frames, height), width = rows.shape, columns.shape[-1]
    costs, tile = observed.new_empty(batch, frames, height, width), 4 if width <= 4 else 16
    sizes = frames, observed.shape[-1], first.shape[1], second.shape[1], height, width
    programs = batch * frames * triton.cdiv(height, 32) * triton.cdiv(width, tile)
    launch(
        costs_kernel, programs, observed, first, second, rows, columns, costs, *sizes, ROWS=32, COLUMNS=tile, DEPTH=16
    )
    return costs


def sizes(function: str, *arguments: Any) -> tuple:
    return (4 if arguments[-1].shape[-1] <= 4 else 17,)


def probe(rand: Callable[..., Tensor], width: int) -> object:
    states = (4 * rand(1, 2, 33)).long(), (4 * rand(1, 2, width)).long()
    return plain.pair_costs(rand(1, 2, 19), rand(1, 4, 19), rand(1, 4, 19), *states)
