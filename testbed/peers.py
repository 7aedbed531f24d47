"""Independent forms of our stages, to check results and time against."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from sepnet.models import FactorialHMM
from sepnet.models.fhmm.model import Decoding

_NAPLIB = """
import sys, timeit, naplib, numpy
sound, run = numpy.load(sys.argv[1]), lambda: naplib.features.auditory_spectrogram(sound, 16000, 8, 8)
numpy.save(sys.argv[1], run())
print(min(timeit.repeat(run, number=1, repeat=3)))
"""


def naplib_spectrogram(sound: Tensor) -> tuple[Tensor, float]:
    """naplib's (channel, frame), and its time. It needs NumPy 1, so it runs in the Python at `NAPLIB_PYTHON`."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "sound.npy"
        np.save(file, sound.double().numpy())
        printed = subprocess.check_output([os.environ["NAPLIB_PYTHON"], "-c", _NAPLIB, file], text=True)
        return torch.from_numpy(np.load(file)).T.float(), float(printed.split()[-1])


def agreement(ours: Tensor, theirs: Tensor) -> float:
    """The correlation of two spectrograms; naplib's first frame is our second."""
    return float(torch.corrcoef(torch.stack([ours[:, 1:].flatten().cpu(), theirs.flatten()]))[0, 1])


class Exhaustive(FactorialHMM):
    """Every pair of states in every frame, as fast as we can make it in PyTorch: all the work is matrix products."""

    def decode(self, observed: Tensor, gains: Tensor) -> Decoding:
        (seen,), ((first,), (second,)) = observed * self.variance.rsqrt(), self._proposals(gains)
        costs = seen.new_empty(len(first), len(second), len(seen))
        for rows, out in zip(first.split(4), costs.split(4), strict=True):
            proposed = torch.maximum(rows[:, None], second).flatten(0, 1)
            torch.addmm(proposed.norm(dim=1, keepdim=True) ** 2, proposed, seen.T, alpha=-2, out=out.flatten(0, 1))
        costs = costs.permute(2, 0, 1).contiguous()

        def emission(frame: int) -> Tensor:
            return ((costs[frame].min() - costs[frame]) / (2 * self.temperature)).clamp(min=-200).double().exp()

        states = torch.arange(len(first), device=seen.device)
        down, across = (chain.log_transitions(states, states).double().exp() for chain in self.chains)
        forward, expected = [], torch.outer(self.first.prior, self.second.prior)
        for frame in range(len(seen)):
            message = expected * emission(frame)
            forward.append(message / message.sum())
            expected = down.T @ forward[-1] @ across
        backward, shares = torch.ones_like(expected), []
        for frame in reversed(range(len(seen))):
            joint = forward.pop() * backward
            shares.append(torch.stack([joint.sum(1), joint.sum(0)]) / joint.sum())
            backward = down @ (backward * emission(frame) / joint.sum()) @ across.T
            backward /= backward.max()
        posterior = torch.stack(shares[::-1], 1).float()
        powers = posterior @ torch.stack([chain.powers for chain in self.chains]) * gains[0, :, None, None] ** 2
        return Decoding(posterior.argmax(-1)[None], powers[None], seen.new_zeros(1))
