"""The parts of the network, each in the paper's form and in the default's. They hold no tensors of their own.

drive:        what the first layer hears        `LevelDrive`      `ContinuityDrive`
segmentation: what it tells the second layer    `ActivityProduct` `FiringOrder`
binding:      the second layer's groups         `PhaseBinding`
readout:      their strengths, for the masks    `spread_out`      `as_they_are`
"""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from sepnet.frontend import CochleotopicMap, PitchGram
from sepnet.models.oscillator import continuity, synchrony
from sepnet.neurons import OscillatorClique, OscillatorGrid

LEAST_INPUT = 0.1  # keeps every unit of the second layer oscillating
_MAP_RANGE = 4.6  # natural log units of the map, 40 dB, that become inputs from 0 to 1
_PEAK_SHARPNESS = 8  # the power of a bin's magnitude, relative to its channel's strongest, that is its presence
# Layer 1 starts level, so its units fire in the order of their inputs; these make activity follow the cue.
_START, _CUE_RANGE, _FULL_ACTIVITY = 0.95, 0.75, 0.85


class Heard(NamedTuple):
    """The analysis of one waveform.

    Attributes:
        logs: the chosen map, as natural logarithms, (frame, channel, bin).
        signals: what that map analyses, (channel, time).
        levels, lasting: each cell's level and what lasting sound could reach there, (channel, frame).
        voices: with the CAM, two voices' pitch probabilities, (2, pitch, frame); with the CSM, None.
        frequencies, hop: the axes of `levels`, in Hz and seconds.
    """

    logs: Tensor
    signals: Tensor
    levels: Tensor
    lasting: Tensor
    voices: Tensor | None
    frequencies: Tensor
    hop: float


class Image(NamedTuple):
    """The first layer's inputs, (frame, channel, bin), and which map they come from."""

    inputs: Tensor
    is_cam: bool


class LevelDrive:
    """The paper's: a unit's input is its cell's level in the map."""

    def __call__(self, heard: Heard) -> Tensor:
        return (1 + (heard.logs - heard.logs.max()) / _MAP_RANGE).relu()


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


class ActivityProduct:
    """The paper's: units start at random phases, and a channel's activities are multiplied (equation 8)."""

    def __call__(self, layer: OscillatorGrid, image: Image, duration: float) -> Tensor:
        firing, _ = layer(image.inputs, duration)
        return synchrony.multiplicative_synapses(firing.activity, by_bin=image.is_cam, geometric=False)


class FiringOrder:
    """Units start level, so the stronger fire sooner and for longer; a channel passes on their geometric mean."""

    def __call__(self, layer: OscillatorGrid, image: Image, duration: float) -> Tensor:
        firing = layer.firing(image.inputs, duration, layer.resting(len(image.inputs), _START, 0.0))
        return synchrony.multiplicative_synapses(firing.activity, by_bin=False, geometric=True) / _FULL_ACTIVITY


class PhaseBinding:
    """Channels that fire in phase share one strength, their mean input: (frame, channel) -> the same."""

    def __call__(self, layer: OscillatorClique, inputs: Tensor, duration: float, groups: int) -> Tensor:
        firing, _ = layer(LEAST_INPUT + inputs, duration)
        return synchrony.group_means(inputs, synchrony.phase_groups(firing, groups), groups)


def spread_out(strengths: Tensor) -> Tensor:
    """The paper's inputs have no fixed meaning, so each frame's weakest group becomes 0 and its strongest 1."""
    weakest, strongest = strengths.aminmax(dim=1, keepdim=True)
    return (strengths - weakest) / (strongest - weakest + 1e-9)


def as_they_are(strengths: Tensor) -> Tensor:
    """A cue already runs from 0 for the last stream to 1 for the first."""
    return strengths
