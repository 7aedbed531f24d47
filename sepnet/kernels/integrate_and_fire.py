"""Steps of leaky neurons with a threshold, a refractory period and lateral feedback."""

from typing import NamedTuple

import torch
from torch import Tensor

from sepnet.kernels.operators import Declined, define, differentiate, route_for
from sepnet.kernels.surrogate import heaviside
from sepnet.runtime.compiling import eager

SURROGATE_WIDTH = 0.25  # thresholds
WIDEST_ON_CUDA = 256  # neurons; the lateral weights of more would not fit one program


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
    arguments = drive, retention, lateral, *state, refractory, reset
    route = route_for("integrate_and_fire", drive, retention, lateral, *state)
    is_fused = route == "cpu" or (route == "cuda" and drive.shape[2] <= WIDEST_ON_CUDA)
    try:
        train, potential, waiting = _OPERATOR(*arguments, route) if is_fused else _plain(*arguments)
    except Declined:
        train, potential, waiting = _plain(*arguments)
    return train, NeuronState(potential, waiting.detach(), train[:, -1])


@eager
def _plain(
    drive: Tensor, retention: Tensor, lateral: Tensor, potential: Tensor, waiting: Tensor, spikes: Tensor,
    refractory: int, reset: bool,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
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
    return torch.stack(train, 1), potential, waiting


_ARGUMENTS = (
    "Tensor drive, Tensor retention, Tensor lateral, Tensor potential, Tensor waiting, Tensor spikes, "
    "int refractory, bool reset, str route"
)
_WANTED = 0, 1, 2, 3, 5  # all but `waiting`
_OPERATOR = define(
    f"integrate_and_fire({_ARGUMENTS}) -> (Tensor, Tensor, Tensor)",
    "integrate_and_fire",
    "forward",
    lambda *given: tuple(given[n].new_empty(given[n].shape) for n in (0, 3, 4)),
)
_BACKWARD = define(
    f"integrate_and_fire_backward(Tensor by_train, Tensor by_potential, Tensor by_waiting, {_ARGUMENTS}) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    "integrate_and_fire",
    "backward",
    lambda *given: tuple(given[3 + n].new_empty(given[3 + n].shape) for n in _WANTED),
)
differentiate(_OPERATOR, _BACKWARD, _plain, _WANTED)
