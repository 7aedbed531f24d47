"""The Jeffress chain: a program for each chain, with the registers as ring buffers.

A pulse stays in the lane of its entry time, so nothing shifts. Meetings are found in a table of all pairs,
whose reductions are the only exchange between lanes.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from sepnet.kernels import jeffress as plain
from sepnet.kernels.cuda.launch import launch
from sepnet.kernels.dispatch import use_backend
from sepnet.kernels.jeffress import ChainState

_LONGEST = 256  # neurons; the table of more would not fit one program


@triton.jit
def coincide_kernel(
    left: tl.tensor, right: tl.tensor, ups: tl.tensor, downs: tl.tensor, counts: tl.tensor,
    steps: int, neurons: int, hop: int, parity: int, DELETE: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    chain, lane = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    age, inside, last = lane, lane < neurons, neurons - 1
    up = tl.load(ups + chain * neurons + lane, inside, other=0)
    down = tl.load(downs + chain * neurons + last - lane, inside, other=0)
    for frame in range(tl.cdiv(steps, hop)):
        fired = tl.zeros((BLOCK,), tl.int32)
        for step in range(frame * hop, tl.minimum(steps, (frame + 1) * hop)):
            age = tl.where(inside, (age + 1) % neurons, 4 * BLOCK)
            up = tl.where(age == 0, tl.load(left + chain * steps + step).to(tl.int32), up)
            down = tl.where(age == 0, tl.load(right + chain * steps + step).to(tl.int32), down)
            # A left pulse is at neuron `age` and a right one at `last - age`.
            apart = age[:, None] + age[None, :] - last
            pairs = up[:, None] * down[None, :]
            passed = tl.where(apart == 1, pairs, 0)
            crossing = tl.sum(passed, 1)
            if DELETE:
                up, down = up - crossing, down - tl.sum(passed, 0)
                pairs = up[:, None] * down[None, :]
            met = tl.where(apart == 0, pairs, 0)
            meeting = tl.sum(met, 1)
            if DELETE:
                up, down = up - meeting, down - tl.sum(met, 0)
            away = age[:, None] - lane[None, :]
            spikes = tl.where(away == 0, meeting[:, None], 0) + tl.where(
                away == (parity + step) % 2, crossing[:, None], 0
            )
            fired += tl.sum(spikes, 0)
        tl.store(counts + (chain * tl.cdiv(steps, hop) + frame) * neurons + lane, fired.to(tl.float32), inside)
    tl.debug_barrier()  # every lane has read the state before any overwrites it
    tl.store(ups + chain * neurons + age, up, inside)
    tl.store(downs + chain * neurons + last - age, down, inside)


def coincide(left: Tensor, right: Tensor, state: ChainState, hop: int, delete: bool) -> tuple[Tensor, ChainState]:
    (chains, steps), neurons = left.shape, state.left.shape[1]
    if neurons > _LONGEST:
        with use_backend("plain"):
            return plain.coincide(left, right, state, hop, delete)
    up, down = state.left.int().contiguous(), state.right.int().contiguous()
    counts = torch.empty(chains, -(-steps // hop), neurons, device=left.device)
    tensors = left.view(torch.uint8), right.view(torch.uint8), up, down, counts
    launch(
        coincide_kernel,
        chains,
        *tensors,
        steps,
        neurons,
        hop,
        state.clock % 2,
        DELETE=delete,
        BLOCK=triton.next_power_of_2(neurons),
    )
    return counts, ChainState(up.bool(), down.bool(), state.clock + steps)
