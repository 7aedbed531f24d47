"""Learned feature channels: every time-frequency cell is a channel, and a network gives it a short feature vector."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from sepnet.frontend import STFT, PitchGram
from sepnet.models.coherence import voiceprint
from sepnet.models.coherence.attention import Focus
from sepnet.models.coherence.factor_pca import draw_columns
from sepnet.models.coherence.judge import UnitJudge
from sepnet.models.coherence.network import BANDS, RESOLVED, FeatureNetwork
from sepnet.models.coherence.voiceprint import VoiceprintNetwork, Voiceprints
from sepnet.precision import full_precision

COLUMNS = 1024  # of the coincidence matrix, that the auto-encoder is fitted to
_POOL = 6  # bins in a band above the resolved ones
_LOUDNESS = 1.5  # a cell weighs its magnitude to this power


@dataclass
class Cells:
    """Attributes:
    spectrogram: magnitudes, (batch, bin, frame).
    power, weights: each cell's power and its weight among the columns, (batch, frame, band).
    features: e, (batch, frame, feature, band).
    context: what the network made of each frame, (batch, frame, width).
    """

    spectrogram: Tensor
    power: Tensor
    weights: Tensor
    features: Tensor
    context: Tensor

    def draw(self, emphasis: Tensor | float = 1.0) -> Tensor:
        """The cells whose columns are used, numbered frame by frame: (batch, column)."""
        return draw_columns((self.weights * emphasis).detach().flatten(1), COLUMNS)

    def columns(self, drawn: Tensor) -> Tensor:
        """The factors of those cells' columns, at unit length: (batch, column, feature)."""
        items = torch.arange(len(drawn), device=drawn.device)[:, None]
        return nn.functional.normalize(self.features[items, drawn // BANDS, :, drawn % BANDS], dim=-1)

    def output_weights(self, units: Tensor) -> Tensor:
        """V = E U^T: (batch, unit, feature) -> (batch, frame, unit, band). Their softmax over units is the masks."""
        return (units[:, None] @ self.features).to(self.features.dtype)


class LearnedChannels(nn.Module):
    """The STFT's cells with their learned features, and the voiceprint of any share of them.

    Args:
        width, depth: of the `FeatureNetwork`.
    """

    pitch = True
    template_size = voiceprint.SIZE
    combs: Tensor
    frequencies: Tensor

    def __init__(self, stft: STFT, width: int, depth: int) -> None:
        super().__init__()
        self.stft = stft
        self.bins = len(stft.frequencies)
        self.register_buffer("frequencies", self.to_bands(stft.frequencies), persistent=False)
        self.network = FeatureNetwork(stft.frequencies, self.frequencies, width, depth)
        self.voiceprint = VoiceprintNetwork(BANDS)
        self.judge = UnitJudge(width)
        self.pitchgram = PitchGram(stft.frequencies, resolution=0.52 * stft.sample_rate / len(stft.taper))
        self.register_buffer("combs", self.pitchgram.combs(self.frequencies, slope=0.4), persistent=False)

    def forward(self, waveform: Tensor, streams: int = 2, focus: Focus | None = None) -> Cells:
        """From (batch, time) at unit power. The features depend on neither the streams nor the focus."""
        spectrogram, power, inputs = self._analyse(waveform)
        features, context = (values.to(power.dtype) for values in self.network(*inputs))
        weights = power ** (_LOUDNESS / 2)
        weights = torch.cat([weights[..., :RESOLVED], _POOL * weights[..., RESOLVED:]], -1)
        return Cells(spectrogram, power, weights, features, context)

    def describe(self, power: Tensor) -> Voiceprints:
        """The voiceprints of streams whose cells have that power, (..., frame, band)."""
        prints, speech = self.voiceprint(power.flatten(0, -3))
        return Voiceprints(prints.view(*power.shape[:-2], -1), speech.view(power.shape[:-2]))

    def power(self, waveform: Tensor) -> Tensor:
        """(..., time) -> (..., frame, band)."""
        return self.to_bands(self.stft.magnitude(waveform).mT.square()) / self.stft.taper.square().sum()

    def to_bands(self, values: Tensor) -> Tensor:
        """The mean over each band's bins: (..., bin) -> (..., band)."""
        upper = values[..., RESOLVED:]
        upper = torch.cat([upper, upper[..., -(-upper.shape[-1] % _POOL) :]], -1)
        return torch.cat([values[..., :RESOLVED], upper.unflatten(-1, (-1, _POOL)).mean(-1)], -1)

    def to_bins(self, masks: Tensor) -> Tensor:
        """(batch, frame, stream, band) -> (batch, stream, bin, frame)."""
        upper = masks[..., RESOLVED:, None].expand(-1, -1, -1, -1, _POOL).flatten(-2)
        bins = torch.cat([masks[..., :RESOLVED], upper[..., : self.bins - RESOLVED]], -1)
        return bins.permute(0, 2, 3, 1)

    def usual_pitches(self, template: Tensor) -> None:
        """A voiceprint names no pitch."""

    @full_precision
    def _analyse(self, waveform: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        spectrogram = self.stft.magnitude(waveform) / self.stft.taper.norm()
        power = self.to_bands(spectrogram.mT.square())
        return spectrogram, power, self.network.inputs(spectrogram, power)
