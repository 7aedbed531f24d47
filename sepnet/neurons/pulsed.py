"""The pulsed neurons of Iwasa et al., and the two networks made of them."""

import math

import torch
from torch import Tensor, nn

from sepnet.frontend.filterbank import register
from sepnet.kernels.competition import Contest, ContestState, compete
from sepnet.kernels.integrate_and_fire import NeuronState, integrate_and_fire
from sepnet.kernels.jeffress import ChainState, coincide
from sepnet.runtime.compiling import eager
from sepnet.runtime.precision import full_precision
from sepnet.validation import limits
from sepnet.validation.conversion import as_floats
from sepnet.validation.errors import require, require_count, require_positive

_TWINS = 0.995  # cosine above which the control neurons cannot part two neurons

# Table 2. The no-firing detector (NFD) raises every potential, and the multi-firing detector (MFD) lowers them.
_THETA = 1e-4
_NFD_TIME_CONSTANT, _NFD_WEIGHT = 0.0005, 0.8  # seconds, and its weight onto each competing neuron
_MFD_TIME_CONSTANT, _MFD_WEIGHT = 0.001, 1.0


def _retention(time_constant: float, sample_rate: int) -> float:
    """The share of a potential that is left after one clock: exp(-dt / tau)."""
    return math.exp(-1 / (time_constant * sample_rate))


class PulsedNeurons(nn.Module):
    """o = H(sum_k p_k - theta), where a pulse adds w_k to p_k, which then decays (equation 1).

    Unlike `IntegrateAndFire`, a spike leaves the potentials as they are.

    Args:
        weights: (neuron, input).
        time_constant, refractory: in seconds.
        learnable: train the weights, which also stand for the threshold.
        learnable_decay: train each neuron's time constant too.
    """

    weights: Tensor

    def __init__(
        self,
        weights: Tensor,
        threshold: float = 1.0,
        time_constant: float = 0.00035,
        refractory: float = 0.0,
        sample_rate: int = 48000,
        learnable: bool = False,
        learnable_decay: bool = False,
    ) -> None:
        super().__init__()
        require_positive(threshold=threshold, time_constant=time_constant, sample_rate=sample_rate)
        self.threshold, self.refractory_steps = threshold, round(refractory * sample_rate)
        self.retention = _retention(time_constant, sample_rate)
        register(self, "weights", as_floats("weights", weights).detach().float().clone(), learnable)
        self.log_haste = nn.Parameter(torch.zeros(len(self.weights))) if learnable_decay else None  # scales 1 / tau

    @full_precision
    def forward(self, pulses: Tensor, state: NeuronState | None = None) -> tuple[Tensor, NeuronState]:
        """(batch, input, time) -> spikes (batch, neuron, time), and the state."""
        drive, neurons = pulses.mT.to(self.weights) @ self.weights.T / self.threshold, len(self.weights)
        retention, no_feedback = drive.new_full((neurons,), self.retention), drive.new_zeros(neurons, neurons)
        if self.log_haste is not None:
            retention = retention ** self.log_haste.exp()
        state = state or NeuronState.at_rest(drive[:, 0])
        spikes, state = integrate_and_fire(drive, retention, no_feedback, state, self.refractory_steps, reset=False)
        return spikes.mT, state


class JeffressChain(nn.Module):
    """The time difference extractor (Figs. 3 and 4). It passes no gradient.

    A neuron fires when both its local potentials are over the threshold. With Table 1's threshold of 1 and time
    constant of 350 us, and our weight of 1.1, a potential stays there for one clock after its pulse has gone by.

    Args:
        max_lag: in seconds, either way; neurons are two samples apart.
        hop: seconds over which firings are counted.
        delete: a firing removes its two pulses, so that they cannot match other cycles.
    """

    lags: Tensor

    def __init__(
        self, sample_rate: int = 48000, max_lag: float = 0.00083, hop: float = 0.008, delete: bool = True
    ) -> None:
        super().__init__()
        require_positive(max_lag=max_lag, hop=hop)
        reach = max(1, round(max_lag * sample_rate / 2))
        self.hop_length, self.delete = max(1, round(hop * sample_rate)), delete
        self.register_buffer("lags", torch.arange(-reach, reach + 1) * 2 / sample_rate, persistent=False)

    @full_precision
    @eager
    def forward(self, left: Tensor, right: Tensor, state: ChainState | None = None) -> tuple[Tensor, ChainState]:
        """Pulses (..., time) -> firings (..., frame, neuron) at `lags`, which are positive where left leads."""
        require(left.shape == right.shape, f"left is {tuple(left.shape)}, but right is {tuple(right.shape)}")
        flat = [pulses.reshape(-1, pulses.shape[-1]).bool() for pulses in (left, right)]
        empty = flat[0].new_zeros(len(flat[0]), len(self.lags))
        counts, state = coincide(flat[0], flat[1], state or ChainState(empty, empty), self.hop_length, self.delete)
        return counts.view(*left.shape[:-1], *counts.shape[1:]), state


class CompetitiveNetwork(nn.Module):
    """CONP (Fig. 5): o = H(sum_k p_k - theta + p_nfd - p_mfd - beta p_in) (equation 2, Table 2).

    The two control neurons raise or lower all potentials until one neuron is over its threshold; that one
    fires, and while learning turns its unit-length weights towards the input. It passes no gradient.

    Args:
        hop: seconds in a frame of the input.
        gate: p_in under which nothing fires.
        learning_rate: alpha, for each clock.
        time_constant, refractory: of the competing neurons, in seconds.
    """

    weights: Tensor

    def __init__(
        self,
        inputs: int = 72,
        neurons: int = 5,
        sample_rate: int = 48000,
        hop: float = 0.008,
        gate: float = 100.0,
        learning_rate: float = 2e-7,
        time_constant: float = 0.02,
        refractory: float = 0.01,
    ) -> None:
        super().__init__()
        require_count(1, inputs=inputs, neurons=neurons)
        limits.at_most(limits.BANDS, inputs=inputs, neurons=neurons)
        require_positive(hop=hop, gate=gate, learning_rate=learning_rate, time_constant=time_constant)
        self.clocks = max(1, round(hop * sample_rate))
        self.contest = Contest(
            retention=_retention(time_constant, sample_rate),
            threshold=_THETA,
            gate=gate,
            beta=inputs**-0.5,  # 0.11785 for the paper's 72 inputs: the even weight vector of unit length
            refractory=round(refractory * sample_rate),
            nfd_retention=_retention(_NFD_TIME_CONSTANT, sample_rate),
            nfd_weight=_NFD_WEIGHT,
            mfd_retention=_retention(_MFD_TIME_CONSTANT, sample_rate),
            mfd_weight=_MFD_WEIGHT,
            learning_rate=learning_rate,
        )
        self.register_buffer("weights", torch.full((neurons, inputs), inputs**-0.5))

    @full_precision
    @eager
    def forward(
        self, pulses: Tensor, state: ContestState | None = None, learn: bool = False
    ) -> tuple[Tensor, ContestState]:
        """Pulses a frame, (batch, input, frame) -> firings a frame, (batch, neuron, frame).

        What `learn` changes is in the state's `weights`; the module's own stay as they are.
        """
        batch, (neurons, inputs) = len(pulses), self.weights.shape
        require(pulses.ndim == 3 and pulses.shape[1] == inputs, f"the input must be (batch, {inputs}, frame)")
        state = state or ContestState(
            traces=pulses.new_zeros(batch, inputs),
            control=pulses.new_zeros(batch, 2),
            waiting=pulses.new_zeros(batch, neurons),
            weights=self.weights.expand(batch, -1, -1),
        )
        contest = self.contest if learn else self.contest._replace(learning_rate=0.0)
        firings, state = compete(pulses.detach().mT, state, contest, self.clocks)
        return firings.mT, state

    @full_precision
    def start(self, patterns: Tensor) -> None:
        """Set the weights to those of (pattern, input) that are least alike.

        Neurons that are left with only copies stay at zero: of twins, neither could ever win alone.
        """
        patterns = nn.functional.normalize(patterns, dim=1)
        likeness = patterns @ nn.functional.normalize(patterns.mean(0), dim=0) - 1
        for weights in self.weights:
            weights.copy_(patterns[likeness.argmin()] * (likeness.min() < _TWINS))
            likeness = torch.maximum(likeness, patterns @ weights)
