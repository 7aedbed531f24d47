"""The front ends against their peers."""

from collections.abc import Iterator

import torch

from experiments.benchmarks.timing import device, ratio, seconds
from sepnet.frontend import Gammatone
from testbed.bench import Bench, Row


def gammatone(bench: Bench) -> Iterator[Row]:
    from gammatone import filters

    sound, bank = torch.randn(160_000), Gammatone(16000, 128).to(device())
    coefficients, samples = (filters.make_erb_filters(16000, bank.frequencies.cpu().double().numpy()), sound.numpy())
    sound = sound.to(device())
    theirs = seconds(lambda: filters.erb_filterbank(samples, coefficients))
    yield ratio("gammatone bank, 128 channels, 10 s", seconds(lambda: bank(sound), 10), "gammatone", theirs)
