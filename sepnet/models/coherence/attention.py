"""What is known of the wanted source: its range of pitch, a signal that moves with it, or a memory of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from sepnet.frontend.filterbank import frame_means
from sepnet.runtime.compiling import is_exporting
from sepnet.validation.errors import require

_RANGE_EDGE = 0.05  # octaves outside a pitch range over which attention falls to 1/e


@dataclass
class Focus:
    """What is known of the first stream.

    Attributes:
        pitches: (batch, pitch), how usual each is for it, from 0 to 1.
        anchor: (batch, frame), a signal that rises and falls with it, from 0 to 1.
        memory: its template.
        strength: how far the columns that are not attended are turned down, from 0 to 1.
    """

    pitches: Tensor | None = None
    anchor: Tensor | None = None
    memory: Tensor | None = None
    strength: float = 0.0


def check_range(pitch_range: Sequence[float], pitches: Tensor) -> None:
    require(
        isinstance(pitch_range, Sequence)
        and len(pitch_range) == 2
        and 0.99 * pitches[0] <= pitch_range[0] < pitch_range[1] <= 1.01 * pitches[-1],
        f"pitch_range={pitch_range} must be [low, high] within the pitch-gram, "
        f"{pitches[0]:.0f} to {pitches[-1]:.0f} Hz",
    )


def within_range(pitch_range: Sequence[float], pitches: Tensor) -> Tensor:
    """One for the `pitches` inside [low, high], and falling fast outside: (pitch,)."""
    low, high = pitch_range
    octaves_outside = torch.maximum(low / pitches, pitches / high).log2().relu()
    return torch.exp(-octaves_outside / _RANGE_EDGE)


def anchor_frames(anchor: Tensor, hop_length: int) -> Tensor:
    """A signal in any units, (batch, time) -> (batch, frame) from 0 to 1."""
    require(anchor.ndim == 2, f"anchor must be (batch, time), not of shape {tuple(anchor.shape)}")
    require(is_exporting() or anchor.isfinite().all(), "the anchor holds NaN or infinite values")
    raised = anchor - anchor.amin(1, keepdim=True)
    frames = frame_means(nn.functional.pad(raised, (0, -anchor.shape[1] % hop_length)), hop_length)
    return frames / (frames.amax(1, keepdim=True) + 1e-20)
