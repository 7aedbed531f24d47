"""Who speaks: a speaker embedding that stays the same for a voice over minutes, which a cell's feature does not."""

import torch
from torch import Tensor, nn

from sepnet.models.layers import ConvolutionBlock, running_mean

STEP, STRIDE = 4, 2  # frames for each vector, and for each that is heard; frames overlap, so that tells enough
_MELS = 80
_CHANNELS, _WIDTH = 32, 256
_DILATIONS = (1, 2, 1, 1, 1, 2, 1, 1)
_REACH = 16  # of the frames that are heard, either side: half a second
_CORNER, _TILT = 700.0, 0.7  # over this many Hz, the power is raised by about 4 dB an octave, as speech falls
_FLOOR = 0.005  # under the logarithm, beside the running level; hides what a mask has left of other sources


class VoiceprintNetwork(nn.Module):
    """Gives every `STEP` frames of a stream a vector. The sum over any stretch points to that stretch's voiceprint.

    So one pass serves windows of every length, and a step that says little has a short vector.

    Args:
        frequencies: of the bands, in Hz.
    """

    size = 128
    same_voice = 0.85  # the least cosine between two long stretches of one voice in one recording
    remembered_voice = 0.6  # the same between a few seconds of it, separated, and a sample from elsewhere
    to_mels: Tensor

    def __init__(self, frequencies: Tensor) -> None:
        super().__init__()
        emphasis = ((1 + (frequencies / _CORNER) ** 2) / 1.5) ** _TILT
        self.register_buffer("to_mels", emphasis[:, None] * _mel_weights(frequencies), persistent=False)
        self.patterns = nn.Sequential(
            nn.Conv2d(2, _CHANNELS, (3, 5), stride=(1, 2), padding=(1, 2)),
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
        return self.of_heard(power[:, ::STRIDE]).to(power.dtype)

    def of_heard(self, power: Tensor) -> Tensor:
        """The same from every `STRIDE`th frame."""
        mels = (power @ self.to_mels).to(power.dtype)
        level = running_mean(mels.mean(-1), _REACH)[..., None] + 1e-6
        levels = 1 + 0.7 * torch.log((mels / level + 1e-12).sqrt() + _FLOOR)  # roughly centred, and of unit spread
        usual = running_mean(levels.mT, _REACH).mT  # holds the colour of the microphone and the room
        patterns = self.patterns(torch.stack([levels, levels - usual], 1))
        return self.steps(patterns.permute(0, 2, 3, 1).flatten(2))


def _mel_weights(frequencies: Tensor) -> Tensor:
    """Triangles at even steps of the mel scale, each adding up to one: (band, mel)."""
    mels = torch.log1p(frequencies / 700)
    positions = (_MELS + 1) * mels / mels[-1] - 1
    triangles = (1 - (positions[:, None] - torch.arange(_MELS)).abs()).relu()
    return triangles / triangles.sum(0)
