"""A last stage of the network for the lowest bins, which hears their phase as well as their level."""

import torch
from torch import Tensor, nn

from sepnet.models.coherence.grid import BINS, PATCH, WIDTH, PatchEmbedding, grid_blocks, zeroed
from sepnet.models.coherence.network import BANDS, FEATURES

_HEARD = 6  # numbers for a cell: its level, that level against its neighbours', and its `phase_steps`
_CONTEXT = 4  # numbers that the trunk sends to each cell
_FEATURE_SCALE = 0.25  # brings the features near unit size


class HarmonicNetwork(nn.Module):
    """Corrects the features and the log odds of speech of the cells in which single harmonics are resolved.

    Args:
        width: of the trunk.
        depth: pairs of blocks.
    """

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.from_trunk = nn.Linear(width, BINS * _CONTEXT)
        self.hear = PatchEmbedding(FEATURES + _HEARD + _CONTEXT)
        self.blocks = grid_blocks(depth)
        self.to_cells = zeroed(nn.Linear(WIDTH, PATCH * (FEATURES + 2)))

    def forward(self, features: Tensor, speech: Tensor, context: Tensor, heard: Tensor) -> tuple[Tensor, Tensor]:
        """The corrected `features`, (batch, frame, feature, band), and `speech`, (batch, frame, band).

        Args:
            context: the trunk's output, (batch, frame, width).
            heard: (batch, frame, bin, value).
        """
        low, high = features.split([BINS, BANDS - BINS], -1)
        own = _FEATURE_SCALE * low
        told = self.from_trunk(context).unflatten(-1, (BINS, _CONTEXT))
        hidden = self.blocks(self.hear(torch.cat([own.mT, heard.to(own.dtype), told], -1)))

        outputs = self.to_cells(hidden).reshape(*told.shape[:-1], -1).mT
        shift, gain, odds = outputs.split([FEATURES, 1, 1], 2)
        corrected = torch.cat([low + shift + gain * own, high], -1)
        return corrected, speech + nn.functional.pad(odds[:, :, 0], (0, BANDS - BINS))
