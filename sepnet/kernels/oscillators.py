"""Euler steps of coupled Wang-Terman oscillators (Rouat and Pichevar, equations 1, 2, 4 and 5)."""

from typing import NamedTuple

import torch
from torch import Tensor

from sepnet.kernels.dispatch import fused_form
from sepnet.kernels.surrogate import heaviside

# Step n reads the noise table from (n * NOISE_STRIDE) % NOISE_SPAN on, so every form sees the same noise.
NOISE_SPAN, NOISE_STRIDE = 4099, 1531
SHARP_BETA = 0.2  # up to here the CPU kernel's stand-in for tanh does no harm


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
    """Attributes:
    activity: the share of the steps with x > 0, (batch, unit).
    last_spike: when x last rose through 0, from the start of the call; -1 if it never did.
    """

    activity: Tensor
    last_spike: Tensor


def oscillate(
    inputs: Tensor, links: Links, state: OscillatorState, noise: Tensor, dynamics: Dynamics, steps: int
) -> tuple[Firing, OscillatorState]:
    """Advance by `steps`. `inputs` is (batch, unit), and `noise` has NOISE_SPAN more entries than units."""
    fused = dynamics.beta <= SHARP_BETA and fused_form("oscillators", inputs, links.weights, *state[:3])
    if fused and (result := fused.oscillate(inputs, links, state, noise, dynamics, steps)):
        return result

    x, y, z, clock = state
    d, sources = dynamics, links.sources.flatten()
    active, total, last_spike = heaviside(x), torch.zeros_like(x), torch.full_like(x, -1.0)
    for step in range(steps):
        offset = (clock + step) * NOISE_STRIDE % NOISE_SPAN
        coupling = (links.weights * active.index_select(1, sources).view_as(links.weights)).sum(1)
        drive = inputs + coupling + noise[offset : offset + x.shape[1]] - d.inhibition * (z[:, None] > d.theta)
        x, y = (
            x + d.step * (x * (3 - x * x) + 2 - y + drive),
            y + d.step * d.epsilon * (d.gamma * (1 + torch.tanh(x / d.beta)) - y),
        )
        z = z + d.step * ((active.mean(1) > d.zeta).to(z.dtype) - d.xi * z)
        before, active = active, heaviside(x)
        total = total + active
        last_spike = last_spike.masked_fill(active > before, (step + 1) * d.step)
    return Firing(total / steps, last_spike), OscillatorState(x, y, z, clock + steps)
