r"""The learned way from the bands' levels to the currents of the onset and the offset neurons.

    levels --filters--> spiking layer --synapses--> spiking layer --synapses--> how hard to drive the maps
       \--onset filter--> which bands rise and which fall ----------------------> and which of their neurons

Everything is causal, and works on frames of a few steps.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.frontend import OnsetFilter
from sepnet.kernels.integrate_and_fire import NeuronState, integrate_and_fire
from sepnet.runtime.precision import full_precision

FRAME = 10  # steps of the onset neurons
LOOK_AHEAD = 12  # frames after a boundary at which its spikes are due

_WIDTH = 96  # neurons in a hidden layer
_TICKS = 4  # of the hidden neurons in a frame
_FILTER_TAPS, _SYNAPSE_TAPS, _READOUT_TAPS = 11, 5, 9
_SYNAPSE_SPACING = 3  # frames between the taps from one hidden layer to the next
_LATERAL = 0.05  # scales the weights between neurons, whose gradient would otherwise grow from tick to tick
_USUAL_LEVEL, _LEVEL_SPREAD = 2.5, 1.5  # natural log units over the knee
_CHANGE_GAIN = 3.0  # brings the change from one frame to the next to the size of the levels
_EVEN = 0.1  # the change that every band is granted, so that a map can fire where none changes


class CircuitState(NamedTuple):
    """Between calls: steps that do not yet fill a frame, currents not yet handed out, and each part's own past."""

    unframed: Tensor
    currents: Tensor
    pasts: tuple[Tensor | None, ...] = (None,) * 4
    layers: tuple[NeuronState | None, ...] = (None, None)


class _Synapses(nn.Conv1d):
    """A causal filter over frames: (batch, input, frame) -> (batch, output, frame), and the past to go on from."""

    def __call__(self, signals: Tensor, past: Tensor | None) -> tuple[Tensor, Tensor]:
        signals, past = _after(past, signals, self.dilation[0] * (self.kernel_size[0] - 1))
        return super().__call__(signals), past


class _Neurons(nn.Module):
    """Integrate-and-fire neurons that all hear each other: currents (batch, neuron, frame) -> spikes a frame."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.retention_logit = nn.Parameter(torch.linspace(0, 2, count))
        self.lateral = nn.Parameter(torch.zeros(count, count))

    def forward(self, currents: Tensor, state: NeuronState | None) -> tuple[Tensor, NeuronState]:
        drive = currents.mT.unsqueeze(2).expand(-1, -1, _TICKS, -1).flatten(1, 2)
        state = state or NeuronState.at_rest(drive[:, 0])
        spikes, state = integrate_and_fire(
            drive, self.retention_logit.sigmoid(), _LATERAL * self.lateral, state, 0, True
        )
        return spikes.unflatten(1, (-1, _TICKS)).sum(2).mT, state


class SpikingCircuit(nn.Module):
    """Turns the bands' levels into the neurons' currents.

    Args:
        bands: of the levels.
        k, r: the start of the `OnsetFilter` that says which bands change.
        step: of the levels, in seconds.
    """

    def __init__(self, bands: int, k: float, r: float, step: float) -> None:
        super().__init__()
        self.filters = _Synapses(2 * bands, _WIDTH, _FILTER_TAPS)
        self.synapses = _Synapses(_WIDTH, _WIDTH, _SYNAPSE_TAPS, dilation=_SYNAPSE_SPACING)
        self.readout = _Synapses(2 * _WIDTH, 1, _READOUT_TAPS)
        self.first, self.second = _Neurons(_WIDTH), _Neurons(_WIDTH)
        self.change = OnsetFilter(k, r, FRAME * step)
        self.lag = max(0, LOOK_AHEAD - round(self.change.zero_crossing / (FRAME * step)))  # frames
        with torch.no_grad():  # every neuron starts near its threshold, where the surrogate gradient lives
            for synapses, bias in (self.filters, 0.3), (self.synapses, 0.3), (self.readout, 0.8):
                synapses.bias.fill_(bias)  # type: ignore[union-attr]
            self.readout.weight.mul_(0.1)

    @full_precision
    def forward(self, levels: Tensor, state: CircuitState | None = None) -> tuple[Tensor, CircuitState]:
        """Log levels, (batch, band, step) -> currents, (batch, map, band, step), at which 1 just makes a neuron fire.

        A frame's currents flow while the next is heard.
        """
        batch, bands, steps = levels.shape
        state = state or CircuitState(levels[..., :0], levels.new_zeros(batch, 2, bands, FRAME))
        levels = torch.cat([state.unframed, levels], -1)
        whole, currents = levels.shape[-1] // FRAME * FRAME, state.currents
        if whole:
            new, state = self.by_frame(frames_of(levels), state)
            currents = torch.cat([currents, new.repeat_interleave(FRAME, -1)], -1)
        return currents[..., :steps], state._replace(unframed=levels[..., whole:], currents=currents[..., steps:])

    @full_precision
    def by_frame(self, frames: Tensor, state: CircuitState | None = None) -> tuple[Tensor, CircuitState]:
        """As `forward`, with frames in the place of steps."""
        state, count = state or CircuitState(frames[..., :0], frames[..., :0]), frames.shape[-1]
        heard, heard_past = _after(state.pasts[0], frames, self.change.taps + self.lag)
        levels = (frames - _USUAL_LEVEL) / _LEVEL_SPREAD
        changes = _CHANGE_GAIN * heard.diff()[..., -count:]

        filtered, filters_past = self.filters(torch.cat([levels, changes], 1), state.pasts[1])
        first, first_state = self.first(filtered, state.layers[0])
        passed, synapses_past = self.synapses(first, state.pasts[2])
        second, second_state = self.second(passed, state.layers[1])
        strength, readout_past = self.readout(torch.cat([first, second], 1), state.pasts[3])  # (batch, 1, frame)

        change = self.change(heard)[..., self.change.taps :][..., :count]  # as it was `lag` frames ago
        shares = torch.stack([change, -change], 1).relu() + _EVEN
        currents = strength.unsqueeze(2) * (shares / shares.mean((1, 2), keepdim=True)).sqrt()
        pasts = heard_past, filters_past, synapses_past, readout_past
        return currents, state._replace(pasts=pasts, layers=(first_state, second_state))


def frames_of(levels: Tensor) -> Tensor:
    """The mean over each whole frame: (..., step) -> (..., frame)."""
    return levels.unfold(-1, FRAME, FRAME).mean(-1)


def _after(past: Tensor | None, signals: Tensor, frames: int) -> tuple[Tensor, Tensor]:
    """The signals behind so many frames of their `past`, or of zeros, and the past of what comes next."""
    joined = nn.functional.pad(signals, (frames, 0)) if past is None else torch.cat([past, signals], -1)
    return joined, joined[..., -frames:]
