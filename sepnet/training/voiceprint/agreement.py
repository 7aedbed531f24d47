"""What the voiceprint is trained to do: agree with its teacher, and with itself on other words of the same voice."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.runtime.precision import full_precision

_SHARPNESS = 15.0  # of the softmax over the cosines with all the voices of a batch


class Agreement(NamedTuple):
    """Each is a mean over the voiceprints of single windows and of whole turns.

    Attributes:
        cosine: with the teacher's embedding of the voice.
        contrast: the cross-entropy of which turn on the other side has the same voice. It is the angular prototypical
            loss of Chung et al., "In Defence of Metric Learning for Speaker Recognition", with a fixed scale.
        recognised: the share for which that turn is the most alike in the batch. Both sides are often from one file.
    """

    cosine: Tensor
    contrast: Tensor
    recognised: Tensor


@full_precision
def agreement(windows: Tensor, voices: Tensor, targets: Tensor) -> Agreement:
    """Each voice is heard twice, once on each side.

    Args:
        windows: their summed vectors, (side, stretch, window, size).
        voices: whose each window is, (side, stretch, window). Every voice is on both sides.
        targets: the teacher's, of unit length, (voice, size).
    """
    windows, voices = windows.flatten(1, 2), voices.flatten(1)
    everyone = torch.arange(len(targets), device=voices.device)
    turns = nn.functional.normalize((everyone[:, None] == voices[:, None]).to(windows) @ windows, dim=-1)
    prints = torch.cat([nn.functional.normalize(windows, dim=-1), turns], 1)  # (side, print, size)
    owners = torch.cat([voices, everyone.expand(2, -1)], 1)
    cosines = turns.flip(0) @ prints.mT  # (side, voice, print)
    return Agreement(
        cosine=(prints * targets[owners]).sum(-1).mean(),
        contrast=nn.functional.cross_entropy(_SHARPNESS * cosines, owners),
        recognised=(cosines.argmax(1) == owners).float().mean(),
    )
