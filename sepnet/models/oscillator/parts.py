"""The parts of the network, each in the paper's form and in the default's. They hold no tensors of their own.

drive:        what the first layer hears        `LevelDrive`        `ContinuityDrive`
segmentation: what it tells the second layer    `ActivityProduct`   `FiringOrder`
binding:      the second layer's groups         `RowBinding`        `PhaseBinding`
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sepnet.frontend import CochleotopicMap, PitchGram
from sepnet.models.oscillator import continuity, synchrony
from sepnet.neurons import OscillatorClique, OscillatorGrid

LEAST_INPUT = 0.1  # keeps every unit of the second layer oscillating
_SILENT = -0.5  # an input of 0 is the very threshold of oscillation, where noise decides
_DECIBELS = 20 / math.log(10)  # in a natural log unit
_LOWEST_PITCH, _BETWEEN_VOICES = 70.0, 160.0  # Hz
_TOGETHER = 1.2  # the recovery with which the units of layer 2 start; no input makes one jump at once
_PEAK_SHARPNESS = 8  # the power of a bin's magnitude, relative to its channel's strongest, that is its presence
# Layer 1 starts level, so its units fire in the order of their inputs; these make activity follow the cue.
_START, _CUE_RANGE, _FULL_ACTIVITY = 0.95, 0.75, 0.85


class Heard(NamedTuple):
    """The analysis of one waveform.

    Attributes:
        logs: the chosen map, as natural logarithms, (frame, channel, bin).
        signals: what that map analyses, (channel, time).
        levels, lasting: each cell's level and what lasting sound could reach there, (channel, frame).
        voices: with the CAM, two voices' pitch probabilities, (2, pitch, frame); else None.
        frequencies, hop: the axes of `levels`, in Hz and seconds.
    """

    logs: Tensor
    signals: Tensor
    levels: Tensor
    lasting: Tensor
    voices: Tensor | None
    frequencies: Tensor
    hop: float
    is_cam: bool


class Image(NamedTuple):
    """The first layer's inputs, (frame, channel, bin), and which map they come from."""

    inputs: Tensor
    is_cam: bool


@dataclass
class LevelDrive:
    """The paper's sparse map: cells within `map_range` dB of the peak oscillate, and the rest are held silent.

    The CSM's peak is the recording's, after an `emphasis` of the treble in dB an octave. In the CAM each channel has
    its own, since the pattern matters and not the level.
    """

    map_range: float
    emphasis: float
    cam: CochleotopicMap

    def __call__(self, heard: Heard) -> Tensor:
        decibels = _DECIBELS * heard.logs
        if heard.is_cam:
            decibels = decibels.masked_fill(self.cam.frequencies.to(decibels) < _LOWEST_PITCH, -1000)
            under = decibels.amax(-1, keepdim=True) - decibels
        else:
            decibels = decibels + self.emphasis * heard.frequencies.log2()[:, None]
            under = decibels.max() - decibels
        height = 1 - under / self.map_range
        return torch.where(height > 0, LEAST_INPUT + (1 - LEAST_INPUT) * height, (height - LEAST_INPUT).clamp(_SILENT))


@dataclass
class ContinuityDrive:
    """Each channel's strongest bins get its `cue`, so that channels that follow one partial are neighbours."""

    cam: CochleotopicMap
    pitchgram: PitchGram

    def __call__(self, heard: Heard) -> Tensor:
        log_presence = (heard.logs - heard.logs.amax(-1, keepdim=True)).mul_(_PEAK_SHARPNESS).clamp(min=-20)
        return (log_presence + _CUE_RANGE * (self.cue(heard).T[..., None] - 1)).exp_()

    def cue(self, heard: Heard) -> Tensor:
        """How much each cell sounds like the first stream, from 0 to 1: (channel, frame)."""
        if heard.voices is not None:
            return continuity.periodicity(self.cam, heard.signals, self.pitchgram.pitches, heard.voices)
        lines = continuity.line_height(heard.levels, heard.frequencies, heard.hop)
        return continuity.novelty(heard.levels, heard.lasting, lines)

    @staticmethod
    def cue_of(inputs: Tensor) -> Tensor:
        """The cue that gave these inputs: (frame, channel, bin) -> (frame, channel)."""
        return 1 + inputs.amax(-1).log() / _CUE_RANGE


@dataclass
class ActivityProduct:
    """The paper's: the activities of a channel's firing units are multiplied (equation 8)."""

    cam: CochleotopicMap

    def __call__(self, layer: OscillatorGrid, image: Image, duration: float) -> Tensor:
        activity = layer.firing(image.inputs, duration, layer.resting(len(image.inputs), _START, 0.0)).activity
        return self.of_activity(activity, image.is_cam)

    def of_activity(self, activity: Tensor, is_cam: bool) -> Tensor:
        """(frame, channel, bin) -> (frame, channel): near one for a burst in the CSM, or a low voice in the CAM."""
        if not is_cam:
            return 1 - synchrony.log_product(activity).exp()
        # What the weights 1 / i do to the product, for each bin that fires, tells how high those bins lie.
        weighted, plain = (synchrony.multiplicative_synapses(activity, by_bin, True) for by_bin in (True, False))
        hz = (plain + 1e-12) / (weighted + 1e-12) * self.cam.highest / self.cam.bins
        return (0.5 + torch.log2(_BETWEEN_VOICES / hz) / 2).clamp(0, 1)


class FiringOrder:
    """Units start level, so the stronger fire sooner and for longer; a channel passes on their geometric mean."""

    def __call__(self, layer: OscillatorGrid, image: Image, duration: float) -> Tensor:
        firing = layer.firing(image.inputs, duration, layer.resting(len(image.inputs), _START, 0.0))
        return synchrony.multiplicative_synapses(firing.activity, by_bin=False, geometric=True) / _FULL_ACTIVITY


class PhaseBinding:
    """Channels that fire in phase share one strength, their mean input: (frame, channel) -> the same.

    With several groups to a stream, one that is cut in two by the end of the run does no harm.
    """

    def __call__(
        self, layer: OscillatorClique, inputs: Tensor, image: Image | None, duration: float, groups: int
    ) -> Tensor:
        firing = layer.firing(LEAST_INPUT + inputs, duration)
        return synchrony.group_means(inputs, synchrony.phase_groups(firing, groups), groups)


class RowBinding:
    """As `PhaseBinding`, but the units start together, so that no seed decides, and phases are cut on a circle.

    With the CAM, the channels whose whole rows are alike are coupled.
    """

    def __call__(
        self, layer: OscillatorClique, inputs: Tensor, image: Image | None, duration: float, groups: int
    ) -> Tensor:
        drive, start = LEAST_INPUT + inputs, layer.resting(len(inputs), _TOGETHER, 0.0)
        weights = layer.weights_by_pattern(image.inputs.relu()) if image and image.is_cam else layer.weights(drive)
        firing, state = layer.with_weights(drive, weights, duration, start)
        waits = duration + synchrony.time_to_spike(state, drive, layer.dynamics.epsilon)
        return synchrony.group_means(inputs, synchrony.phase_groups(firing, groups, waits), groups)
