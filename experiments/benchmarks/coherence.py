"""The stages of temporal coherence against their peers."""

import os
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from experiments.benchmarks.timing import device, ratio, seconds
from sepnet.data.scenes.synthetic import voice
from sepnet.frontend import AuditorySpectrogram
from sepnet.kernels import use_backend
from sepnet.models.coherence import Coincidence, NonlinearPCA
from testbed.bench import Bench, Row
from testbed.peers import agreement, naplib_spectrogram


def auditory(bench: Bench) -> Iterator[Row]:
    task = "auditory spectrogram, 10 s"
    if "NAPLIB_PYTHON" not in os.environ:
        yield {"task": task, "peer": "set NAPLIB_PYTHON to a Python that has naplib"}
        return
    sound, spectrogram = voice(10.0, 150), AuditorySpectrogram().to(device())
    expected, theirs = naplib_spectrogram(sound)
    sound = sound.to(device())
    row = ratio(task, seconds(lambda: spectrogram(sound), 10), "naplib", theirs)
    yield row | {"agreement": f"correlation {agreement(spectrogram(sound), expected):.2f}"}


class DenseCoincidence(Coincidence):
    """The same loss and gradient from the matrices themselves, for a batch of one."""

    def at(self, frame: int) -> "DenseCoincidence":
        return DenseCoincidence(self.rows[:, frame], self.columns[:, frame])

    @cached_property
    def stacked(self) -> Tensor:
        return self.dense()[0].transpose(0, 1).flatten(1)

    def error_and_gradient(self, encoder: Tensor, decoder: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        hidden = (encoder[0] @ self.stacked).relu()
        residual = torch.addmm(self.stacked, decoder[0].T, hidden, beta=-1)
        by_encoder = (decoder[0] @ residual * (hidden > 0)) @ self.stacked.T
        return residual.norm()[None] ** 2, 2 * by_encoder[None], 2 * (hidden @ residual.T)[None]


def npca(bench: Bench) -> Iterator[Row]:
    coincidence = Coincidence.of(torch.randn(1, 9, 544, 40, dtype=torch.complex64, device=device()))
    start, autoencoder = torch.rand(1, 1, 2, 544, device=device()), NonlinearPCA(2, 0.4, 0.3)
    ours = seconds(lambda: autoencoder(coincidence, start), 10)
    with use_backend("plain"):
        factors = seconds(lambda: autoencoder(coincidence, start))
        dense = seconds(lambda: autoencoder(DenseCoincidence(*coincidence), start))
    yield ratio("nPCA, 544 channels, 9 rates, 40 steps", ours, "dense matrices", dense)
    yield ratio("the same, without its kernel", factors, "dense matrices", dense)
