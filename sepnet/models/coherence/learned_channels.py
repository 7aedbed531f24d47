"""Learned feature channels: every time-frequency cell is a channel, and a network gives it an embedding."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sepnet._moved import former_name
from sepnet.frontend import STFT, PitchGram
from sepnet.frontend.pitch import HANN_RESOLUTION, sharpened
from sepnet.models.coherence.cells import Cells
from sepnet.models.coherence.grid import BINS, phase_steps, power_of
from sepnet.models.coherence.harmonics import HarmonicNetwork
from sepnet.models.coherence.network import BANDS, POOL, RESOLVED, FeatureNetwork
from sepnet.models.coherence.source_counting import SourceCounter
from sepnet.models.coherence.subbands import SubbandNetwork
from sepnet.models.coherence.voiceprint import STEP, VoiceprintNetwork
from sepnet.runtime.precision import full_precision
from sepnet.validation import limits
from sepnet.validation.errors import require_count

MOST_UNITS = 4  # talkers in one chunk
_FAINT = 0.001  # under the logarithm, beside a clip of unit power
_HEAD_WIDTH = 64
_PAUSE = 0.03  # of a stream's mean power


class LearnedChannels(nn.Module):
    """The STFT's cells with their learned features, and the voiceprints of any share of them.

    Args:
        width, depth: of the `FeatureNetwork`.
        harmonic_depth: of the `HarmonicNetwork`; 0 leaves it out.
    """

    pitch = True
    combs: Tensor
    frequencies: Tensor
    counter: SourceCounter
    judge = former_name("counter")

    def __init__(self, stft: STFT, width: int, depth: int, harmonic_depth: int = 0) -> None:
        super().__init__()
        require_count(0, harmonic_depth=harmonic_depth)
        limits.at_most(limits.BLOCKS, harmonic_depth=harmonic_depth)
        self.stft, self.width, self.depth = stft, width, depth
        self.harmonic_depth = harmonic_depth
        self.bins = len(stft.frequencies)
        self.register_buffer("frequencies", self.to_bands(stft.frequencies), persistent=False)
        self.network = FeatureNetwork(stft.frequencies, self.frequencies, width, depth)
        self._add_heads(width)
        self.pitchgram = PitchGram(stft.frequencies, resolution=HANN_RESOLUTION * stft.sample_rate / len(stft.taper))
        self.register_buffer("combs", self.pitchgram.combs(self.frequencies, slope=0.4), persistent=False)

    def _add_heads(self, width: int) -> None:
        self.voiceprint = VoiceprintNetwork(self.frequencies)
        self.counter = SourceCounter(width, MOST_UNITS)
        self.hear_faint = nn.Linear(BANDS, width, bias=False)
        nn.init.zeros_(self.hear_faint.weight)  # so that adding it leaves a trained trunk alone
        self.subbands = SubbandNetwork(width)
        self.talkers = nn.Sequential(nn.Linear(width, _HEAD_WIDTH), nn.SiLU(), nn.Linear(_HEAD_WIDTH, 3))
        self.harmonics = HarmonicNetwork(width, self.harmonic_depth) if self.harmonic_depth else None

    @property
    def template_size(self) -> int:
        return self.voiceprint.size

    def forward(self, waveform: Tensor) -> Cells:
        """From (batch, time) at unit power."""
        spectrogram, power, inputs = self.analyse(waveform)
        return Cells(spectrogram, power, *self.embed(power, inputs))

    @full_precision
    def analyse(self, waveform: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        """The spectrogram, the cells' power, and the network's inputs."""
        spectrum = self.stft.analyse(waveform / self.stft.taper.norm())  # so the cells have the waveform's power
        spectrogram = (power_of(spectrum) + torch.finfo(waveform.dtype).tiny).sqrt()
        power = self.to_bands(spectrogram.mT.square())
        inputs = self.network.inputs(spectrogram, power)
        phases = [phase_steps(spectrum.mT[..., :BINS])] if self.harmonics else []
        return spectrogram, power, (*inputs, *phases)

    def embed(self, power: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
        """The `features`, `context`, `speech` and `talkers` of `Cells`."""
        loud_levels, contrast, matches, *phases = inputs
        levels = 1.2 + 0.45 * torch.log(power.sqrt() + _FAINT)  # roughly centred, and of unit spread
        features, context = self.network(loud_levels, contrast, matches, self.hear_faint(levels))
        features, speech = self.subbands(features, context, levels)
        if self.harmonics:
            heard = torch.cat([levels[..., :BINS, None], contrast[..., :BINS, None], *phases], -1)
            features, speech = self.harmonics(features, speech, context, heard)
        return [values.to(power.dtype) for values in (features, context, speech, self.talkers(context))]

    def are_talkers(self, cells: Cells, shares: Tensor, in_use: Tensor) -> Tensor:
        """Which units stand for talkers, (batch, unit): in a clip with speech all do, since they were fitted to it."""
        return in_use & cells.has_speech()[:, None]

    def whole_voiceprint(self, power: Tensor) -> Tensor:
        """Of streams with that power, (..., frame, band) -> (..., size). What a mask leaks in a pause weighs little."""
        streams = power.flatten(0, -3)
        loudness = streams[:, ::STEP].mean(-1, keepdim=True)
        weights = loudness / (loudness + _PAUSE * loudness.mean(1, keepdim=True) + 1e-20)
        return (weights * self.voiceprint(streams)).sum(1).view(*power.shape[:-2], -1)

    def pitch_salience(self, power: Tensor) -> Tensor:
        """How much of a stream is at each pitch: (..., frame, band) -> (..., frame, pitch)."""
        # Up to 3 kHz, where the pitch-gram ends, a band is a bin.
        return sharpened(self.pitchgram(power.sqrt().mT)).mT * power.sum(-1, keepdim=True).sqrt()

    def power(self, waveform: Tensor) -> Tensor:
        """(..., time) -> (..., frame, band)."""
        return self.to_bands(self.stft.magnitude(waveform).mT.square()) / self.stft.taper.square().sum()

    def to_bands(self, values: Tensor) -> Tensor:
        """The mean over each band's bins: (..., bin) -> (..., band)."""
        upper = values[..., RESOLVED:]
        upper = torch.cat([upper, upper[..., -(-upper.shape[-1] % POOL) :]], -1)
        return torch.cat([values[..., :RESOLVED], upper.unflatten(-1, (-1, POOL)).mean(-1)], -1)

    def to_bins(self, masks: Tensor) -> Tensor:
        """(batch, frame, stream, band) -> (batch, stream, bin, frame)."""
        upper = masks[..., RESOLVED:, None].expand(-1, -1, -1, -1, POOL).flatten(-2)
        bins = torch.cat([masks[..., :RESOLVED], upper[..., : self.bins - RESOLVED]], -1)
        return bins.permute(0, 2, 3, 1)

    def usual_pitches(self, template: Tensor) -> None:
        """A voiceprint names no pitch."""
