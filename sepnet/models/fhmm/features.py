"""The observations of the HMMs (Roweis, footnote 4)."""

import torch
from torch import Tensor, nn

from sepnet.frontend import STFT
from sepnet.runtime.precision import full_precision
from sepnet.validation import limits
from sepnet.validation.errors import require_count, require_positive

_QUIETEST = 0.01  # running energy, relative to the recording's, below which pauses are lifted no further


class LogSpectra(nn.Module):
    """y = log(1 + |X| / floor), which is never negative, as the paper's bound assumes.

    Args:
        stft: gives X, scaled so that white noise of unit power has unit magnitude.
        floor: the magnitude under which detail stops counting.
        stack: adjacent columns in an observation.
        level_frames: recent frames whose energy normalises each frame; 0 for none.
    """

    def __init__(self, stft: STFT, floor: float, stack: int = 1, level_frames: int = 0) -> None:
        super().__init__()
        require_positive(floor=floor)
        require_count(1, stack=stack)
        require_count(0, level_frames=level_frames)
        limits.at_most(limits.STACK, stack=stack)
        limits.at_most(limits.DENSE_BINS, **{"bins of the window": len(stft.frequencies)})
        self.stft = stft
        self.floor = floor
        self.stack = stack
        self.level_frames = level_frames
        self.bins = stft.fft_size // 2 + 1

    @full_precision
    def forward(self, waveform: Tensor) -> Tensor:
        """(batch, time) at unit power -> (batch, frame, stack * bin)."""
        magnitude = self.stft.magnitude(waveform) / self.stft.taper.norm()
        if self.level_frames:
            energy = nn.functional.pad(magnitude.square().mean(1, True), (self.level_frames - 1, 0), "replicate")
            magnitude = magnitude * (energy.unfold(-1, self.level_frames, 1).mean(-1) + _QUIETEST).rsqrt()
        columns = nn.functional.pad(torch.log1p(magnitude / self.floor), (0, self.stack - 1), "replicate")
        return columns.unfold(-1, self.stack, 1).permute(0, 2, 3, 1).flatten(2)

    def power(self, observations: Tensor) -> Tensor:
        """The power spectrum of the first column, in units of the floor: (..., feature) -> (..., bin)."""
        return torch.expm1(observations[..., : self.bins]).square()


def amplify(observations: Tensor, gain: Tensor) -> Tensor:
    """The observations of the same sound at `gain` times the amplitude."""
    return torch.log1p(gain * torch.expm1(observations))
