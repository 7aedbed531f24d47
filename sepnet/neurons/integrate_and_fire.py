"""Leaky integrate-and-fire neurons (Smith, section 2.3)."""

import torch
from torch import Tensor, nn

from sepnet.frontend.filterbank import register
from sepnet.kernels.integrate_and_fire import NeuronState, integrate_and_fire
from sepnet.runtime.precision import full_precision
from sepnet.validation.conversion import plain_settings
from sepnet.validation.errors import require, require_count, require_positive


class IntegrateAndFire(nn.Module):
    """dA/dt = I - gamma A (equation 2). Past the threshold, a neuron fires and rests at zero for a while.

    Args:
        neurons: one a channel.
        leak: gamma, in 1/s. A steady input I fires if it exceeds `leak * threshold`.
        refractory, step: in seconds.
        spread: adjacent channels whose mean is each neuron's input.
        reach: neighbours, half on each side, that hear a spike one step later.
        lateral: what that spike adds to their A, in thresholds.
        learnable: train each neuron's leak and threshold, and the lateral weight.
    """

    log_leak: Tensor
    log_threshold: Tensor
    lateral: Tensor
    fan_in: Tensor
    neighbours: Tensor

    @plain_settings
    def __init__(
        self,
        neurons: int = 28,
        leak: float = 100.0,
        threshold: float = 1.0,
        refractory: float = 0.05,
        step: float = 0.0005,
        spread: int = 1,
        reach: int = 0,
        lateral: float = 0.0,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        require_count(1, neurons=neurons, spread=spread)
        require_count(0, reach=reach)
        require_positive(leak=leak, threshold=threshold, step=step)
        require(leak * step < 1, f"leak={leak} needs a step under {1 / leak:g} s, not {step}")
        require(refractory >= 0, f"refractory must not be negative: {refractory}")
        self.step, self.spread, self.refractory_steps = step, spread, round(refractory / step)
        register(self, "log_leak", torch.full((neurons,), float(leak)).log(), learnable)
        register(self, "log_threshold", torch.full((neurons,), float(threshold)).log(), learnable)
        register(self, "lateral", torch.tensor(float(lateral)), learnable)
        distance = torch.arange(neurons)[:, None] - torch.arange(neurons)
        heard = ((-(spread // 2) <= distance) & (distance < spread - spread // 2)).float()
        self.register_buffer("fan_in", heard / heard.sum(0), persistent=False)
        self.register_buffer("neighbours", ((distance.abs() <= reach // 2) & (distance != 0)).float(), False)

    @full_precision
    def forward(self, current: Tensor, state: NeuronState | None = None) -> tuple[Tensor, NeuronState]:
        """I, (batch, neuron, step) -> spikes of that shape, zero or one, and the state to go on from."""
        neurons = len(self.fan_in)
        require(
            current.ndim == 3 and current.shape[1] == neurons and current.shape[2],
            f"the input must be (batch, {neurons}, step), not {tuple(current.shape)}",
        )
        with torch.autocast(current.device.type, enabled=False):  # potentials need their precision
            drive = current.mT.to(self.fan_in.dtype) @ (self.fan_in * self.step / self.log_threshold.exp())
            retention = (1 - self.step * self.log_leak.exp()).clamp(min=0)
            state = state or NeuronState.at_rest(drive[:, 0])
            spikes, state = integrate_and_fire(
                drive, retention, self.lateral * self.neighbours, state, self.refractory_steps, reset=True
            )
        return spikes.mT, state
