"""From the units' shares and whose they are, to a mask for each output."""

import numpy as np
import torch
from torch import Tensor

from sepnet.inference.diarization.allocation import Allocation
from sepnet.inference.diarization.voices import Shares
from sepnet.models.coherence import LearnedCoherence
from sepnet.models.coherence.clip_grouping import with_floor
from sepnet.models.coherence.voiceprint import STEP
from sepnet.runtime.precision import full_precision


@full_precision
def talker_masks(model: LearnedCoherence, cells: Shares, members: np.ndarray, allocation: Allocation) -> Tensor:
    """(1, frame, output, band) on the model's device, from the `members`, (unit, step, talker)."""
    like, one_hot = model.memory, np.eye(allocation.count)
    shares, speech = (torch.from_numpy(values).to(like) for values in cells)
    by_step = torch.from_numpy(members @ one_hot[allocation.outputs]).to(like)
    masks = _by_frame(by_step, len(shares)) @ shares  # (frame, output, band)
    masks = masks / masks.sum(1, keepdim=True)  # the shares were rounded
    if allocation.background is not None:
        masks = masks.lerp(torch.from_numpy(one_hot[allocation.background, :, None]).to(like), 1 - speech[:, None])
    is_silent = torch.from_numpy(one_hot[allocation.silent].any(0)).to(like.device)
    return with_floor(masks[None], is_silent[None])


def _by_frame(values: Tensor, frames: int) -> Tensor:
    """Interpolate (unit, step, output) to (frame, output, unit)."""
    steps = torch.arange(frames, device=values.device) / STEP
    before = steps.long()
    after = (before + 1).clamp(max=values.shape[1] - 1)
    return values[:, before].lerp(values[:, after], steps.frac().to(values)[:, None]).permute(1, 2, 0)
