"""The Jeffress chain: a program for each chain.

Up to 63 neurons, each shift register is the bits of one number, which every lane works out for itself: a lane only
counts its own neuron's firings, and no lane waits for another. In a longer chain the registers are ring buffers:
a pulse stays in the lane of its entry time, and meetings are found in a table of all pairs.
"""

from collections.abc import Callable

import torch
import triton
import triton.language as tl
from torch import Tensor

from sepnet.kernels import jeffress as plain
from sepnet.kernels.cuda.launch import launch
from sepnet.kernels.jeffress import ChainState

_BITS = 63
_LONGEST = 256  # neurons; the table of more would not fit one program


@triton.jit
def bits_kernel(
    left: tl.tensor, right: tl.tensor, registers: tl.tensor, after: tl.tensor, counts: tl.tensor,
    steps: int, hop: int, parity: int, DELETE: tl.constexpr, NEURONS: tl.constexpr,
) -> None:  # fmt: skip
    chain, lane = tl.program_id(0).to(tl.int64), tl.arange(0, 64).to(tl.int64)
    up, down = tl.load(registers + 2 * chain), tl.load(registers + 2 * chain + 1)  # bit n is the pulse at neuron n
    for frame in range(tl.cdiv(steps, hop)):
        fired = tl.zeros((64,), tl.int32)
        for step in range(frame * hop, tl.minimum(steps, (frame + 1) * hop)):
            up = ((up << 1) | tl.load(left + chain * steps + step).to(tl.int64)) & ((1 << NEURONS) - 1)
            down = (down >> 1) | (tl.load(right + chain * steps + step).to(tl.int64) << (NEURONS - 1))
            passed = (up >> 1) & down
            if DELETE:
                up, down = up & ~(passed << 1), down & ~passed
            met = up & down
            if DELETE:
                up, down = up & ~met, down & ~met
            crossed = tl.where((parity + step) % 2 == 1, passed, passed << 1)
            fired += (((met >> lane) & 1) + ((crossed >> lane) & 1)).to(tl.int32)
        tl.store(counts + (chain * tl.cdiv(steps, hop) + frame) * NEURONS + lane, fired.to(tl.float32), lane < NEURONS)
    tl.store(after + 2 * chain, up)
    tl.store(after + 2 * chain + 1, down)


@triton.jit
def table_kernel(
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


def coincide(
    left: Tensor, right: Tensor, state: ChainState, hop: int, delete: bool
) -> tuple[Tensor, ChainState] | None:
    (chains, steps), neurons, parity = left.shape, state.left.shape[1], state.clock % 2
    if neurons > _LONGEST:
        return None
    counts = torch.empty(chains, -(-steps // hop), neurons, device=left.device)
    pulses = left.view(torch.uint8), right.view(torch.uint8)
    if neurons <= _BITS:
        indices = torch.arange(neurons, device=left.device)
        registers = (torch.stack(state[:2], 1).long() << indices).sum(-1)
        after = torch.empty_like(registers)
        launch(
            bits_kernel,
            chains,
            *pulses,
            registers,
            after,
            counts,
            steps,
            hop,
            parity,
            DELETE=delete,
            NEURONS=neurons,
            num_warps=1,
        )
        up, down = ((after[..., None] >> indices) & 1).unbind(1)
    else:
        up, down, block = state.left.int().contiguous(), state.right.int().contiguous(), triton.next_power_of_2(neurons)
        launch(
            table_kernel,
            chains,
            *pulses,
            up,
            down,
            counts,
            steps,
            neurons,
            hop,
            parity,
            DELETE=delete,
            BLOCK=block,
            num_warps=8,
        )
    return counts, ChainState(up.bool(), down.bool(), state.clock + steps)


def sizes(function: str, left: Tensor, right: Tensor, state: ChainState, hop: int, delete: bool) -> tuple:
    return state.left.shape[1], delete


def probe(rand: Callable[..., Tensor], neurons: int, delete: bool) -> object:
    left, right, up, down = (rand(2, size) < 0.5 for size in (9, 9, neurons, neurons))
    return plain.coincide(left, right, ChainState(up, down), 4, delete)
