"""What the network makes of a clip, cell by cell and frame by frame."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from sepnet.models.coherence.factor_pca import draw_columns
from sepnet.models.coherence.network import BANDS, POOL, RESOLVED
from sepnet.models.layers import running_mean

COLUMNS = 1024  # of the coincidence matrix, that the auto-encoder is fitted to
_LOUDNESS = 1.5  # a cell weighs its magnitude to this power
_TURN = 48  # frames either side, 0.77 s, over which the weights are evened out
_PAUSE = 0.1  # of the clip's mean weight; a stretch that is fainter is not raised to the others
_SYLLABLE = 6  # frames either side


@dataclass
class Cells:
    """The network's inputs and outputs for a batch of clips.

    Attributes:
        spectrogram: magnitudes, (batch, bin, frame).
        power: of each cell, (batch, frame, band).
        features: the embeddings e, (batch, frame, feature, band).
        context: what the network made of each frame, (batch, frame, width).
        speech: the log odds whose sigmoid is the share of each cell that is speech, (batch, frame, band).
        talkers: the log odds that none, one, and more than one talker speak in each frame, (batch, frame, 3).
    """

    spectrogram: Tensor
    power: Tensor
    features: Tensor
    context: Tensor
    speech: Tensor
    talkers: Tensor

    def split(self, sizes: list[int]) -> list["Cells"]:
        """Into batches of those sizes."""
        fields = [values.split(sizes) for values in vars(self).values()]
        return [Cells(*parts) for parts in zip(*fields, strict=True)]

    def has_speech(self) -> Tensor:
        """Whether anyone speaks in the clip, by its likeliest syllable: (batch,)."""
        return running_mean(self.talkers.softmax(-1)[..., 0], _SYLLABLE).amin(1) < 0.5

    def power_of(self, masks: Tensor) -> Tensor:
        """What the masks let through: (batch, frame, stream, band) -> (batch, stream, frame, band)."""
        return masks.transpose(1, 2).square() * self.power[:, None]

    def foreground(self, has_speech: Tensor) -> Tensor:
        """The share of each cell that the fit is to share out: its speech, or all of it in a clip with none."""
        return self.speech.sigmoid().where(has_speech[:, None, None], 1.0)

    def weights(self, foreground: Tensor) -> Tensor:
        """Of each cell among the columns. Loud cells weigh more, but a quiet talker's turn as much as a loud one's."""
        weights = (foreground.detach().square() * self.power) ** (_LOUDNESS / 2)
        weights = torch.cat([weights[..., :RESOLVED], POOL * weights[..., RESOLVED:]], -1)
        frames = weights.sum(-1)
        usual = running_mean(frames, _TURN) + _PAUSE * frames.mean(1, keepdim=True)
        return weights / (usual[..., None] + torch.finfo(weights.dtype).tiny)

    @staticmethod
    def draw(weights: Tensor) -> Tensor:
        """The cells whose columns are used, numbered frame by frame: (batch, column)."""
        return draw_columns(weights.detach().flatten(1), COLUMNS)

    def embeddings(self, drawn: Tensor) -> Tensor:
        """Of those cells: (batch, column, feature)."""
        items = torch.arange(len(drawn), device=drawn.device)[:, None]
        return self.features[items, drawn // BANDS, :, drawn % BANDS]

    def columns(self, drawn: Tensor) -> Tensor:
        """The factors of those cells' columns, which are their embeddings at unit length."""
        return nn.functional.normalize(self.embeddings(drawn), dim=-1)

    def output_weights(self, units: Tensor) -> Tensor:
        """V = E U^T: (batch, unit, feature) -> (batch, frame, unit, band). Their softmax over units is the masks."""
        return (units[:, None] @ self.features).to(self.features.dtype)
