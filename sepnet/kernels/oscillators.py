"""Euler steps of coupled Wang-Terman oscillators (Rouat and Pichevar, equations 1, 2, 4 and 5)."""

from typing import NamedTuple

import torch
from torch import Tensor

from sepnet.kernels.operators import Declined, define, differentiate, route_for
from sepnet.kernels.surrogate import heaviside, jump
from sepnet.runtime.compiling import eager

# Step n reads the noise table from (n * NOISE_STRIDE) % NOISE_SPAN on, so every form sees the same noise.
NOISE_SPAN, NOISE_STRIDE = 4099, 1531
SHARP_BETA = 0.2  # up to here the CPU kernel's stand-in for tanh does no harm
LEARNABLE = "epsilon", "gamma", "inhibition"


class Dynamics(NamedTuple):
    """The constants, in the paper's time units.

    Attributes:
        step: of Euler's method; above about 0.15 it is unstable on the slow branches.
        epsilon, gamma, beta: of the recovery y.
        noise: rho, the standard deviation of the noise in dx/dt.
        inhibition: eta |alpha|, what the global controller takes from every unit.
        zeta, xi, theta: the active share that drives the controller, its decay and its threshold.
    """

    step: float = 0.1
    epsilon: float = 0.02
    gamma: float = 4.0
    beta: float = 0.1
    noise: float = 0.02
    inhibition: float = 0.005
    zeta: float = 0.2
    xi: float = 0.4
    theta: float = 0.9


class Links(NamedTuple):
    """Unit i hears `sources[:, i]`, (link, unit), through `weights`, (batch, link, unit). Self-links are padding."""

    sources: Tensor
    weights: Tensor


class OscillatorState(NamedTuple):
    """Potentials x and recoveries y, (batch, unit); the controller's z, (batch,); steps taken so far."""

    x: Tensor
    y: Tensor
    z: Tensor
    clock: int = 0


class Firing(NamedTuple):
    """What the oscillators did during one call.

    Attributes:
        activity: the share of the steps with x > 0, (batch, unit).
        last_spike: when x last rose through 0, from the start of the call; -1 if it never did.
    """

    activity: Tensor
    last_spike: Tensor


def oscillate(
    inputs: Tensor, links: Links, state: OscillatorState, noise: Tensor, dynamics: Dynamics, steps: int
) -> tuple[Firing, OscillatorState]:
    """Advance by `steps`. `inputs` is (batch, unit), and `noise` has NOISE_SPAN more entries than units.

    The constants in `LEARNABLE` may be tensors that want a gradient. A unit's activity has the gradient of `heaviside`.
    What the others hear of it has that of `jump`, so that the links count only while it is on its way up or down.
    """
    numbers = [getattr(dynamics, name) for name in LEARNABLE]
    if any(isinstance(number, Tensor) for number in numbers):
        learnable = torch.stack([torch.as_tensor(number).to(inputs) for number in numbers])
    else:
        learnable = inputs.new_tensor(numbers)
    fixed = [float(getattr(dynamics, name)) for name in ("step", "beta", "zeta", "xi", "theta")]
    arguments = inputs, links.weights, *state[:3], learnable, links.sources, noise, fixed, state.clock, steps
    route = route_for("oscillators", *arguments[:6]) if dynamics.beta <= SHARP_BETA else ""
    try:
        activity, last_spike, x, y, z = _OPERATOR(*arguments, route) if route else _plain(*arguments)
    except Declined:
        activity, last_spike, x, y, z = _plain(*arguments)
    return Firing(activity, last_spike.detach()), OscillatorState(x, y, z.detach(), state.clock + steps)


@eager
def _plain(
    inputs: Tensor, weights: Tensor, x: Tensor, y: Tensor, z: Tensor, learnable: Tensor, sources: Tensor,
    noise: Tensor, fixed: list[float], clock: int, steps: int,
) -> tuple[Tensor, ...]:  # fmt: skip
    (epsilon, gamma, inhibition), (dt, beta, zeta, xi, theta) = learnable, fixed
    total, last_spike = torch.zeros_like(x), torch.full_like(x, -1.0)
    for step in range(steps):
        offset, active = (clock + step) * NOISE_STRIDE % NOISE_SPAN, jump(x)
        coupling = (weights * active.index_select(1, sources.flatten()).view_as(weights)).sum(1)
        drive = inputs + coupling + noise[offset : offset + x.shape[1]] - inhibition * (z[:, None] > theta)
        x, y = (
            x + dt * (x * (3 - x * x) + 2 - y + drive),  # equation 1
            y + dt * epsilon * (gamma * (1 + torch.tanh(x / beta)) - y),  # equation 2
        )
        z = z + dt * ((active.mean(1) > zeta).to(z.dtype) - xi * z)  # equation 5
        total = total + heaviside(x)
        last_spike = last_spike.masked_fill((x > 0) & (active == 0), (step + 1) * dt)
    return total / steps, last_spike, x, y, z


_ARGUMENTS = (
    "Tensor inputs, Tensor weights, Tensor x, Tensor y, Tensor z, Tensor learnable, Tensor sources, Tensor noise, "
    "float[] fixed, int clock, int steps, str route"
)
_WANTED = 0, 1, 2, 3, 5  # the controller only switches, so z has no gradient
_OPERATOR = define(
    f"oscillate({_ARGUMENTS}) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    "oscillators",
    "forward",
    lambda *given: tuple(given[n].new_empty(given[n].shape) for n in (2, 2, 2, 3, 4)),
)
_BACKWARD = define(
    f"oscillate_backward(Tensor by_activity, Tensor by_spike, Tensor by_x, Tensor by_y, Tensor by_z, {_ARGUMENTS}) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    "oscillators",
    "backward",
    lambda *given: tuple(given[5 + n].new_empty(given[5 + n].shape) for n in _WANTED),
)
differentiate(_OPERATOR, _BACKWARD, _plain, _WANTED)
