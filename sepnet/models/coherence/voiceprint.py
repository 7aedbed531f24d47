"""Who speaks: a speaker embedding that stays the same for a voice over minutes, which a cell's feature does not."""

import torch
from torch import Tensor, nn

from sepnet.models.layers import ConvolutionBlock, running_mean

STEP = 4  # frames for each vector
_MELS = 80
_CHANNELS, _WIDTH = 32, 320
_DILATIONS = (1, 2, 1, 3)
_LEVEL_REACH = 16  # of every second frame, either side: half a second
_FLOOR = 0.01  # under the logarithm, beside the running level; hides what a mask has left of other sources


class VoiceprintNetwork(nn.Module):
    """Gives every `STEP` frames of a stream a vector. The sum over any stretch points to that stretch's voiceprint.

    So one pass serves windows of every length, and a step that says little has a short vector.

    Args:
        frequencies: of the bands, in Hz.
    """

    size = 128
    same_voice = 0.78  # the least cosine between two long stretches of one voice in one recording
    remembered_voice = 0.5  # the same between a few seconds of it, separated, and a sample from elsewhere
    to_mels: Tensor

    def __init__(self, frequencies: Tensor) -> None:
        super().__init__()
        self.register_buffer("to_mels", _mel_weights(frequencies), persistent=False)
        self.patterns = nn.Sequential(
            nn.Conv2d(1, _CHANNELS, (3, 5), stride=(1, 2), padding=(1, 2)),
            nn.SiLU(),
            nn.Conv2d(_CHANNELS, _CHANNELS, 3, stride=2, padding=1),
            nn.SiLU(),
        ).to(memory_format=torch.channels_last)
        self.steps = nn.Sequential(
            nn.Linear(_CHANNELS * _MELS // 4, _WIDTH),
            *(ConvolutionBlock(_WIDTH, dilation) for dilation in _DILATIONS),
            nn.LayerNorm(_WIDTH),
            nn.Linear(_WIDTH, 2 * _WIDTH),
            nn.SiLU(),
            nn.Linear(2 * _WIDTH, self.size, bias=False),
        )

    def forward(self, power: Tensor) -> Tensor:
        """(stream, frame, band) -> (stream, step, size)."""
        mels = (power[:, ::2] @ self.to_mels).to(power.dtype)  # frames overlap, so every second one tells enough
        level = running_mean(mels.mean(-1), _LEVEL_REACH)[..., None] + 1e-6
        levels = 1 + 0.7 * torch.log((mels / level + 1e-12).sqrt() + _FLOOR)  # roughly centred, and of unit spread
        patterns = self.patterns(levels[:, None]).permute(0, 2, 3, 1).flatten(2)
        return self.steps(patterns).to(power.dtype)


def _mel_weights(frequencies: Tensor) -> Tensor:
    """Triangles at even steps of the mel scale, each adding up to one: (band, mel)."""
    mels = torch.log1p(frequencies / 700)
    positions = (_MELS + 1) * mels / mels[-1] - 1
    triangles = (1 - (positions[:, None] - torch.arange(_MELS)).abs()).relu()
    return triangles / triangles.sum(0)
