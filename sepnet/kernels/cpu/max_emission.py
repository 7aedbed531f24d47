"""Max-emission costs on the CPU."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from sepnet.kernels.cpu.launch import finite_kernel, launch

_TILE = 32  # states of the first chain that stay in cache while the frames pass


@finite_kernel
def _pair_costs(
    first: int, last: int, y: ndarray, a: ndarray, b: ndarray, rows: ndarray, columns: ndarray, costs: ndarray
) -> None:
    _, frames, height, width = costs.shape
    tiles = (height + _TILE - 1) // _TILE
    for job in range(first, last):
        item, tile, frame = job // (tiles * frames), job // frames % tiles, job % frames
        seen, out = y[item, frame], costs[item, frame]
        row, column = rows[item, frame], columns[item, frame]
        # Two rows by four columns fill the vector registers. Past an edge, the last one is repeated.
        for i0 in range(tile * _TILE, min((tile + 1) * _TILE, height), 2):
            i1 = min(i0 + 1, height - 1)
            a0, a1 = a[item, row[i0]], a[item, row[i1]]
            for j0 in range(0, width, 4):
                j1, j2, j3 = min(j0 + 1, width - 1), min(j0 + 2, width - 1), min(j0 + 3, width - 1)
                b0, b1 = b[item, column[j0]], b[item, column[j1]]
                b2, b3 = b[item, column[j2]], b[item, column[j3]]
                c00 = c01 = c02 = c03 = c10 = c11 = c12 = c13 = np.float32(0)
                for d in range(len(seen)):
                    u, v = a0[d] - seen[d], a1[d] - seen[d]
                    p, q, r, s = b0[d] - seen[d], b1[d] - seen[d], b2[d] - seen[d], b3[d] - seen[d]
                    c00 += (u if u > p else p) ** 2
                    c01 += (u if u > q else q) ** 2
                    c02 += (u if u > r else r) ** 2
                    c03 += (u if u > s else s) ** 2
                    c10 += (v if v > p else p) ** 2
                    c11 += (v if v > q else q) ** 2
                    c12 += (v if v > r else r) ** 2
                    c13 += (v if v > s else s) ** 2
                out[i0, j0], out[i0, j1], out[i0, j2], out[i0, j3] = c00, c01, c02, c03
                out[i1, j0], out[i1, j1], out[i1, j2], out[i1, j3] = c10, c11, c12, c13


def pair_costs(observed: Tensor, first: Tensor, second: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    costs = torch.empty(*rows.shape, columns.shape[-1], dtype=torch.float32)
    jobs = rows.shape[0] * rows.shape[1] * -(-rows.shape[2] // _TILE)
    launch(_pair_costs, jobs, observed, first, second, rows, columns, costs)
    return costs
