"""Who a stream is: a vector that stays the same for a voice over minutes, which a cell's feature does not."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.models.layers import ConvolutionBlock

SIZE = 64
_WIDTH = 128
_FLOOR = 0.05  # under the logarithm, beside the stream's own level; hides what a mask has left of other sources


class Voiceprints(NamedTuple):
    """Attributes:
    prints: (..., SIZE), of unit length; two of one voice have a high dot product.
    speech: (...), the log odds that the stream is speech.
    """

    prints: Tensor
    speech: Tensor


class VoiceprintNetwork(nn.Module):
    """Convolutions over a stream's log spectrum, pooled over the time for which it sounds."""

    def __init__(self, bands: int) -> None:
        super().__init__()
        blocks = [ConvolutionBlock(_WIDTH, dilation) for dilation in (1, 2, 3)]
        self.frames = nn.Sequential(
            nn.Linear(bands, _WIDTH), *blocks, nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 2 * _WIDTH)
        )
        self.head = nn.Sequential(nn.LayerNorm(4 * _WIDTH), nn.Linear(4 * _WIDTH, SIZE + 1))

    def forward(self, power: Tensor) -> Voiceprints:
        """From (stream, frame, band)."""
        power = power[:, ::2]  # frames overlap by three quarters, so every second one tells enough
        loudness = power.mean(-1, keepdim=True)
        # The level while it sounds, so that pauses do not count: the mean of the frames, weighted by themselves.
        level = loudness.square().sum(1, keepdim=True) / (loudness.sum(1, keepdim=True) + 1e-12) + 1e-12
        hidden = self.frames(torch.log((power / level + 1e-12).sqrt() + _FLOOR) + 1.5).float().relu()
        weights = loudness / (loudness + 0.03 * level) + 1e-6
        weights = weights / weights.sum(1, keepdim=True)
        mean = (weights * hidden).sum(1)
        spread = ((weights * hidden.square()).sum(1) - mean.square()).clamp(min=1e-4).sqrt()
        outputs = self.head(torch.cat([mean, spread], -1)).float()
        return Voiceprints(nn.functional.normalize(outputs[:, :SIZE], dim=-1), outputs[:, SIZE])
