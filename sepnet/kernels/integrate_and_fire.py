"""Steps of leaky neurons with a threshold, a refractory period and lateral feedback."""

from typing import NamedTuple

import torch
from torch import Tensor

from sepnet.kernels.dispatch import fused_form
from sepnet.kernels.surrogate import heaviside

SURROGATE_WIDTH = 0.25  # thresholds


class NeuronState(NamedTuple):
    """Each is (batch, neuron): the potential, the refractory steps left, and the last step's spikes."""

    potential: Tensor
    waiting: Tensor
    spikes: Tensor

    @classmethod
    def at_rest(cls, like: Tensor) -> "NeuronState":
        return cls(*(torch.zeros_like(like) for _ in range(3)))


def integrate_and_fire(
    drive: Tensor, retention: Tensor, lateral: Tensor, state: NeuronState, refractory: int, reset: bool
) -> tuple[Tensor, NeuronState]:
    """A <- retention A + drive + spikes @ lateral, and a spike where A passes one: (batch, step, neuron).

    Args:
        drive: (batch, step, neuron), in thresholds.
        retention: (neuron,). lateral: (from, to).
        refractory: steps after a spike in which there can be no other.
        reset: hold A at zero from a spike until the end of that period. No gradient passes the reset.
    """
    fused = fused_form("integrate_and_fire", drive, retention, lateral, *state, cuda_backward=True)
    if fused and (result := fused.integrate_and_fire(drive, retention, lateral, state, refractory, reset)):
        return result

    potential, waiting, spikes = state
    train = []
    for current in drive.unbind(1):
        ready = waiting == 0
        potential = retention * potential + current + spikes @ lateral
        potential = potential * ready if reset else potential
        spikes = heaviside(potential - 1, SURROGATE_WIDTH) * ready
        fired = spikes.detach() > 0
        potential = potential * ~fired if reset else potential
        waiting = torch.where(fired, refractory, (waiting - 1).clamp(min=0))
        train.append(spikes)
    return torch.stack(train, 1), NeuronState(potential, waiting, spikes)
