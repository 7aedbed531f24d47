"""Move each point of a spectrum to its instantaneous frequency (Auger and Flandrin)."""

import math

import torch
from torch import Tensor

from sepnet.kernels.dispatch import fused_form


def reassign(frames: Tensor, tapers: Tensor, size: int, scale: float, bins: int) -> Tensor:
    """The power in each bin, (..., bin), of frames, (..., sample), less their mean.

    Args:
        tapers: Hamming's and its derivative, (2, sample).
        size: of the FFT.
        scale: the bins in one cycle a sample. No gradient passes through the new frequencies.
    """
    if fused := frames.shape[-1] == size and size % 2 == 0 and fused_form("reassignment", frames):
        return fused.reassign(frames, scale, bins)

    centred = frames - frames.mean(-1, keepdim=True)
    spectrum, derived = (torch.fft.rfft(centred * taper, size) for taper in tapers)
    power = spectrum.real.square() + spectrum.imag.square()
    # f' = f - Im(derived / spectrum) / (2 pi)
    shift = (derived.imag * spectrum.real - derived.real * spectrum.imag) / (power + 1e-20) / (2 * math.pi)
    cycles = torch.fft.rfftfreq(size, device=spectrum.device) - shift.detach()
    index = (cycles * scale).clamp(0, bins).long()
    # One more bin collects what lies above the map.
    return power.new_zeros(*power.shape[:-1], bins + 1).scatter_add(-1, index, power)[..., :-1]
