"""The network's last stage, which says how much of each cell is speech and corrects the cell's feature.

The trunk squeezes a whole frame into a few numbers. This stage sees each cell's own level again, down to faint noise.
It treats all sub-bands alike, as FullSubNet does (Hao et al.), so it learns from every one of them at once.
"""

import torch
from torch import Tensor, nn

from sepnet.models.coherence.network import BANDS, FEATURES
from sepnet.models.layers import ConvolutionBlock

_SUBBANDS = 16
_SIZE = BANDS // _SUBBANDS  # bands in a sub-band
_MARGIN = 8  # bands on either side whose levels a sub-band also hears
_CONTEXT = 32  # numbers that the trunk sends to each sub-band
_WIDTH = 96
_FEATURE_SCALE = 0.25  # brings the features near unit size


class SubbandNetwork(nn.Module):
    """Refines what the trunk says of each cell.

    Args:
        width: of the trunk.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.from_trunk = nn.Linear(width, _SUBBANDS * _CONTEXT)
        self.hear = nn.Linear(_SIZE * FEATURES + _SIZE + 2 * _MARGIN + _CONTEXT, _WIDTH)
        self.blocks = nn.Sequential(ConvolutionBlock(_WIDTH, 1), ConvolutionBlock(_WIDTH, 2))
        self.to_features = nn.Linear(_WIDTH, _SIZE * FEATURES, bias=False)
        self.to_speech = nn.Linear(_WIDTH, _SIZE)
        self.trunk_to_speech = nn.Linear(width, BANDS)
        nn.init.zeros_(self.to_features.weight)  # so that adding this stage leaves a trained trunk's features alone

    def forward(self, features: Tensor, context: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The corrected features, and each cell's log odds of speech, (batch, frame, band).

        Args:
            features: (batch, frame, feature, band).
            context: the trunk's output, (batch, frame, width).
            levels: (batch, frame, band).
        """
        batch, frames = levels.shape[:2]
        own = features.view(batch, frames, FEATURES, _SUBBANDS, _SIZE).permute(0, 3, 1, 2, 4).flatten(3)
        around = nn.functional.pad(levels.to(own.dtype), (_MARGIN, _MARGIN)).unfold(-1, _SIZE + 2 * _MARGIN, _SIZE)
        told = self.from_trunk(context).view(batch, frames, _SUBBANDS, _CONTEXT)
        heard = torch.cat([_FEATURE_SCALE * own, around.transpose(1, 2), told.transpose(1, 2)], -1)
        hidden = self.blocks(self.hear(heard).flatten(0, 1)).view(batch, _SUBBANDS, frames, _WIDTH)

        corrections = self.to_features(hidden).unflatten(-1, (FEATURES, _SIZE)).permute(0, 2, 3, 1, 4).flatten(3)
        speech = self.to_speech(hidden).transpose(1, 2).flatten(2) + self.trunk_to_speech(context)
        return features + corrections, speech
