"""How many units earn their place. A fit finds as many as it is given, and would cut a lone voice in two."""

import torch
from torch import Tensor, nn

JUDGED = 3  # the counts that it tells apart, from one
_WIDTH = 64


class UnitJudge(nn.Module):
    """Weighs what each further unit explains against what the network has heard.

    The first alone is not enough: two like voices can differ less in their features than the sounds of one voice.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.frames = nn.Linear(width, _WIDTH)
        self.verdict = nn.Sequential(nn.Linear(2 * _WIDTH + JUDGED, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, JUDGED))

    def forward(self, context: Tensor, power: Tensor, errors: Tensor) -> Tensor:
        """Log odds of one, two and three sources, if all were equally likely: (batch, JUDGED).

        Args:
            context: the trunk's output, (batch, frame, width).
            power: of the cells, (batch, frame, band).
            errors: the auto-encoder's with one, two and three units, (batch, JUDGED).
        """
        signs = self.frames(context).float().relu()
        loudness = power.sum(-1, keepdim=True).sqrt() + 1e-6
        weights = loudness / loudness.sum(1, keepdim=True)
        usual, strongest = (weights * signs).sum(1), ((weights * signs.square()).sum(1) + 1e-6).sqrt()
        gains = torch.cat([-errors.diff(), errors[:, -1:]], 1)
        return self.verdict(torch.cat([usual, strongest, 2 * (gains.relu() + 0.01).log() + 5], 1)).float()
