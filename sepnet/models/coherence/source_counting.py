"""Source counting. A fit finds as many units as it is given, and would cut a lone voice in two."""

import torch
from torch import Tensor, nn

_WIDTH = 64


class SourceCounter(nn.Module):
    """Weighs what each further unit explains against what the network has heard.

    The first alone is not enough: two like voices can differ less in their features than the sounds of one voice.

    Args:
        width: of the trunk.
        most: the highest count that it can give.
    """

    def __init__(self, width: int, most: int) -> None:
        super().__init__()
        self.most = most
        self.frames = nn.Linear(width, _WIDTH)
        self.verdict = nn.Sequential(nn.Linear(2 * _WIDTH + most, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, most))

    def forward(self, context: Tensor, loudness: Tensor, errors: Tensor) -> Tensor:
        """Log odds of one source, two and so on: (batch, most).

        Args:
            context: the trunk's output, (batch, frame, width).
            loudness: what each frame weighs, (batch, frame).
            errors: the auto-encoder's with one unit, two and so on, (batch, most).
        """
        signs = self.frames(context).float().relu()
        weights = nn.functional.normalize(loudness[..., None] + 1e-6, p=1, dim=1)
        usual, strongest = (weights * signs).sum(1), ((weights * signs.square()).sum(1) + 1e-6).sqrt()
        gains = torch.cat([-errors.diff(), errors[:, -1:]], 1)
        return self.verdict(torch.cat([usual, strongest, 2 * (gains.relu() + 0.01).log() + 5], 1)).float()
