"""Residual layers over time that the learned models share. Each maps (batch, frame, width) to the same."""

import torch
from torch import Tensor, nn

_HEAD = 64  # features in one head of attention
_FEW = 48  # frames, as in a live step; for so few, a convolution spends its time on rearranging its weights


class ConvolutionBlock(nn.Module):
    """A convolution over three frames, `dilation` apart, and then a mix of its outputs."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.reach = dilation
        self.norm, self.mix, self.out = (nn.LayerNorm(width), nn.Linear(3 * width, width), nn.Linear(width, width))

    def forward(self, frames: Tensor) -> Tensor:
        mix = self._by_product if frames.shape[1] <= _FEW else self._by_convolution
        return frames + self.out(nn.functional.silu(mix(self.norm(frames))))

    def _by_product(self, frames: Tensor) -> Tensor:
        padded, count = nn.functional.pad(frames, (0, 0, self.reach, self.reach)), frames.shape[1]
        return self.mix(torch.cat([padded[:, :count], frames, padded[:, -count:]], -1))

    def _by_convolution(self, frames: Tensor) -> Tensor:
        """As a picture of one row with its channels last, the frames are not copied."""
        picture = frames[:, None].permute(0, 3, 1, 2)
        kernel = self.mix.weight.view(self.mix.out_features, 1, 3, -1).permute(0, 3, 1, 2)
        mixed = nn.functional.conv2d(picture, kernel, self.mix.bias, padding=(0, self.reach), dilation=(1, self.reach))
        return mixed.permute(0, 2, 3, 1)[:, 0]


class AttentionBlock(nn.Module):
    """Each frame looks at all the others. It is told no positions, so a clip may have any length."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.heads = max(1, width // _HEAD)
        inner = self.heads * _HEAD
        self.norm, self.project, self.out = nn.LayerNorm(width), nn.Linear(width, 3 * inner), nn.Linear(inner, width)

    def forward(self, frames: Tensor) -> Tensor:
        return self.attend(frames, self.project(self.norm(frames)))

    def attend(self, frames: Tensor, projected: Tensor) -> Tensor:
        """`projected` ends with the projections of the `frames`, and may begin with those of earlier ones."""
        by_head = projected.unflatten(-1, (3, self.heads, _HEAD))
        queries, keys, values = by_head.permute(2, 0, 3, 1, 4)  # each (batch, head, frame, feature)
        seen = (queries[:, :, -frames.shape[1] :] @ keys.mT * _HEAD**-0.5).softmax(-1) @ values
        return frames + self.out(seen.transpose(1, 2).flatten(2))


class AtHalfRate(nn.Module):
    """Runs `layers` on pairs of frames, which halves their cost and doubles their reach."""

    def __init__(self, width: int, *layers: nn.Module) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2 * width, width), *layers, nn.Linear(width, 2 * width))

    def forward(self, frames: Tensor) -> Tensor:
        batch, count, width = frames.shape
        pairs = nn.functional.pad(frames, (0, 0, 0, count % 2)).reshape(batch, -1, 2 * width)
        return frames + self.layers(pairs).reshape(batch, -1, width)[:, :count]


def running_mean(values: Tensor, reach: int) -> Tensor:
    """The mean over the frames within `reach` of each: (..., frame) -> the same."""

    def means(rows: Tensor) -> Tensor:
        """Along a picture with its channels last, which pools many rows at once."""
        picture = nn.functional.pad(rows.reshape(-1, rows.shape[-1]).T, (0, 0, reach, reach))[None, None].movedim(3, 1)
        return nn.functional.avg_pool2d(picture, (1, 2 * reach + 1), 1).reshape(rows.shape)

    return means(values) / means(values.new_ones(values.shape[-1]))
