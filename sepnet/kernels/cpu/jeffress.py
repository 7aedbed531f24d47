"""The Jeffress chain on the CPU. Pulses move at a known speed, so each meeting is worked out, not stepped to."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from sepnet.kernels.cpu.lanes import trailing_zeros
from sepnet.kernels.cpu.launch import kernel, launch
from sepnet.kernels.dispatch import copies
from sepnet.kernels.jeffress import ChainState


@kernel
def _entry_times(under_way: ndarray, pulses: ndarray, times: ndarray) -> int:
    """When each pulse entered its register; `under_way` starts at the entry."""
    count = 0
    for age in range(len(under_way) - 1, -1, -1):
        times[count] = -1 - age
        count += under_way[age]
    words = pulses[: len(pulses) // 8 * 8].view(np.uint64)  # most hold no pulse
    for word in range(len(words)):
        bits = words[word]
        while bits:
            times[count] = 8 * word + np.int64(trailing_zeros(bits)) // 8
            count, bits = count + 1, bits & (bits - np.uint64(1))
    for step in range(8 * len(words), len(pulses)):
        times[count] = step
        count += pulses[step]
    return count


@kernel
def _coincide(
    first: int, last: int, left: ndarray, right: ndarray, up: ndarray, down: ndarray, clock: int, hop: int,
    delete: bool, counts: ndarray,
) -> None:  # fmt: skip
    steps, span = left.shape[1], up.shape[1] - 1
    lefts, rights = np.empty(steps + span + 2, np.int64), np.empty(steps + span + 2, np.int64)
    gone = -2 * span - 4
    for chain in range(first, last):
        left_count = _entry_times(up[chain], left[chain], lefts)
        right_count = _entry_times(down[chain, ::-1], right[chain], rights)
        oldest = 0
        for i in range(left_count):
            while oldest < right_count and (rights[oldest] == gone or rights[oldest] <= lefts[i] - span - 1):
                oldest += 1
            for j in range(oldest, right_count):
                total = lefts[i] + rights[j] + span
                when = (total + 1) // 2
                if rights[j] > lefts[i] + span or when >= steps:
                    break
                if rights[j] == gone or when < 0:
                    continue
                counts[chain, when // hop, when - lefts[i] - total % 2 * ((clock + when) % 2)] += 1
                if delete:
                    lefts[i] = rights[j] = gone
                    break
        up[chain], down[chain] = False, False
        for time in lefts[:left_count]:
            if steps - 1 - time <= span:
                up[chain, steps - 1 - time] = True
        for time in rights[:right_count]:
            if steps - 1 - time <= span:
                down[chain, span - (steps - 1 - time)] = True


def coincide(left: Tensor, right: Tensor, state: ChainState, hop: int, delete: bool) -> tuple[Tensor, ChainState]:
    up, down = copies(*state[:2])
    counts = torch.zeros(len(left), -(-left.shape[1] // hop), up.shape[1])
    launch(_coincide, len(left), left, right, up, down, state.clock, hop, delete, counts)
    return counts, ChainState(up, down, state.clock + left.shape[1])
