"""Small convolutions over time and frequency, for the lowest bins, where most of a voice's power lies.

They treat every place alike, and so learn from far less sound than the trunk does.
"""

import torch
from torch import Tensor, nn

BINS = 96  # of the STFT, up to 1.5 kHz
PATCH = 4  # neighbouring bins that are worked on together
PATCHES = BINS // PATCH
WIDTH = 64  # numbers for a patch
_TIME_DILATIONS, _FREQUENCY_DILATIONS = (1, 2, 4), (1, 3, 1)
_HOPS = 4  # in a window
_FAINT = 0.003  # beside cells of unit power; the phase of a fainter cell counts for little


class GridBlock(nn.Module):
    """A residual convolution over three frames or three patches, on (batch, frame, patch, width).

    Args:
        reach, spread: the distance of the outer two in frames and in patches; one of them is 0.
    """

    def __init__(self, reach: int, spread: int) -> None:
        super().__init__()
        self.reach = reach
        size, dilation = ((3, 1), (reach, 1)) if reach else ((1, 3), (1, spread))
        self.norm = nn.LayerNorm(WIDTH)
        self.mix = nn.Conv2d(WIDTH, WIDTH, size, padding=(reach, spread), dilation=dilation)
        self.out = nn.Linear(WIDTH, WIDTH)

    def forward(self, patches: Tensor) -> Tensor:
        mixed = self.mix(self.norm(patches).permute(0, 3, 1, 2)).relu_()
        return patches + self.out(mixed.permute(0, 2, 3, 1))


class PatchEmbedding(nn.Linear):
    """(batch, frame, bin, value) -> (batch, frame, patch, width). Each patch has a bias, which tells it its place."""

    def __init__(self, values: int) -> None:
        super().__init__(PATCH * values, WIDTH, bias=False)
        self.places = nn.Parameter(torch.zeros(PATCHES * WIDTH))

    def forward(self, cells: Tensor) -> Tensor:
        patches = super().forward(cells.reshape(*cells.shape[:2], PATCHES, -1))
        return patches + self.places.view(PATCHES, WIDTH).to(patches.dtype)


def grid_blocks(depth: int) -> nn.Sequential:
    """`depth` pairs of a block along time and one along frequency."""
    blocks = []
    for pair in range(depth):
        blocks.append(GridBlock(_TIME_DILATIONS[pair % len(_TIME_DILATIONS)], 0))
        blocks.append(GridBlock(0, _FREQUENCY_DILATIONS[pair % len(_FREQUENCY_DILATIONS)]))
    return nn.Sequential(*blocks)


def zeroed(layer: nn.Linear) -> nn.Linear:
    """As a new stage's last layer, it leaves a trained network as it is."""
    for weight in layer.parameters():
        nn.init.zeros_(weight)
    return layer


def power_of(spectrum: Tensor) -> Tensor:
    return spectrum.real.square() + spectrum.imag.square()


def neighbour(spectrum: Tensor, frames: int, bins: int) -> Tensor:
    """For each cell of (..., frame, bin), the one that lies so many frames later and bins higher.

    It is turned so that the two have one phase for a steady tone at the centre of the cell's bin.
    """
    turns = frames * torch.arange(spectrum.shape[-1], device=spectrum.device) % _HOPS / _HOPS + bins / 2
    rotation = torch.exp(-2j * torch.pi * turns).to(spectrum.dtype)
    return nn.functional.pad(spectrum, (-bins, bins, -frames, frames)) * rotation


def phasors(spectrum: Tensor) -> Tensor:
    """Each cell at unit length, or shorter if it is faint."""
    return spectrum * (power_of(spectrum) + _FAINT).rsqrt()


def phase_steps(spectrum: Tensor) -> Tensor:
    """The instantaneous frequency and the group delay, each as a point in the unit disc: (..., frame, bin, 4)."""
    units = phasors(spectrum)
    steps = [units * neighbour(units, *offset).conj() for offset in ((-1, 0), (0, 1))]
    return torch.cat([torch.view_as_real(step) for step in steps], -1)
