"""A chain of coincidence neurons between two shift registers (Iwasa et al., section 3.2)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.kernels.dispatch import fused_form


class ChainState(NamedTuple):
    """The pulses under way, each (chain, neuron) and boolean; the left ones move up. `clock` counts steps."""

    left: Tensor
    right: Tensor
    clock: int = 0


def coincide(left: Tensor, right: Tensor, state: ChainState, hop: int, delete: bool) -> tuple[Tensor, ChainState]:
    """Boolean pulses, (chain, time), -> each neuron's firings in each `hop` steps, (chain, frame, neuron).

    Two pulses either meet at a neuron or pass each other between two; these then take turns to fire.
    """
    fused = fused_form("jeffress", left)
    if fused and (result := fused.coincide(left, right, state, hop, delete)):
        return result

    up, down, clock = state
    counts = torch.zeros(len(left), -(-left.shape[1] // hop), up.shape[1], device=left.device)
    for step in range(left.shape[1]):
        up = torch.cat([left[:, step, None], up[:, :-1]], 1)
        down = torch.cat([down[:, 1:], right[:, step, None]], 1)
        passed = up[:, 1:] & down[:, :-1]
        upper, lower = nn.functional.pad(passed, (1, 0)), nn.functional.pad(passed, (0, 1))
        if delete:
            up, down = up & ~upper, down & ~lower
        met = up & down
        if delete:
            up, down = up & ~met, down & ~met
        counts[:, step // hop] += met.float() + (lower if (clock + step) % 2 else upper)
    return counts, ChainState(up, down, clock + left.shape[1])
