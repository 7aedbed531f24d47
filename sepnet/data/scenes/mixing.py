"""Seeded mixtures of talkers, or of speech and noise."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from sepnet.data.audio import read_audio
from sepnet.data.corpora.layouts import Corpus
from sepnet.data.corpora.mixture import Mixture
from sepnet.data.scenes.spatial import at_lag
from sepnet.frontend.level import mono
from sepnet.validation.errors import require, require_count

_LEVEL = 0.05  # RMS of the first source


@dataclass(frozen=True)
class Recipe:
    """How to make one mixture. The first source is `snr` dB above each of the others.

    Talkers are cut to the shortest. Noise starts at the share `noise_start` of its length, and loops.
    With `lags_ms`, one for each source, the mixture is stereo.
    """

    talkers: tuple[Path, ...]
    labels: tuple[str, ...]
    snr: float = 0.0
    noise: Path | None = None
    noise_start: float = 0.0
    lags_ms: tuple[float, ...] = ()

    @property
    def files(self) -> tuple[Path, ...]:
        return (*self.talkers, self.noise) if self.noise else self.talkers

    def render(self, sample_rate: int | None = None) -> Mixture:
        """Read and mix, by default at the first file's rate."""
        first, rate = read_audio(self.talkers[0], sample_rate)
        parts = [mono(first), *(mono(read_audio(path, rate)[0]) for path in self.files[1:])]
        length = min(len(part) for part in parts[: len(self.talkers)])
        if self.noise:
            parts[-1] = loop(parts[-1], length, int(self.noise_start * len(parts[-1])))
        references = set_levels(torch.stack([part[:length] for part in parts]), self.snr)
        placed = references[:, None]
        if self.lags_ms:
            placed = torch.stack([at_lag(part, lag, rate) for part, lag in zip(references, self.lags_ms, strict=False)])
        return Mixture(placed, rate, self.labels, len(self.talkers))


def loop(signal: Tensor, length: int, start: int = 0) -> Tensor:
    """`length` samples of (..., time) from `start`, wrapping round."""
    if start + length <= signal.shape[-1]:
        return signal[..., start : start + length]
    return signal[..., (start + torch.arange(length)) % signal.shape[-1]]


def somewhere(sound: Tensor, length: int, chance: random.Random) -> Tensor:
    """`length` samples of (time,) from a random start. A sound that is too short loops."""
    return loop(sound, length, chance.randrange(max(1, len(sound) - length + 1)))


def set_levels(sources: Tensor, snr: float = 0.0) -> Tensor:
    """Scale (source, ...) so that the first is `snr` dB above each of the others."""
    rms = sources.flatten(1).square().mean(1).sqrt().clamp(min=1e-12)
    wanted = torch.full_like(rms, _LEVEL * 10 ** (-snr / 20))
    wanted[0] = _LEVEL
    return sources * (wanted / rms).view(-1, *[1] * (sources.ndim - 1))


def plan_mixtures(
    pools: Sequence[Corpus], count: int, snrs: Sequence[float] = (0.0,), noises: Sequence[Path] = (), seed: int = 0
) -> list[Recipe]:
    """`count` mixtures at each SNR, with one talker from each pool and, if given, a noise.

    No talker meets itself, and no file comes again until its talker's others have been used.
    """
    require_count(1, **{"data.mixtures": count})
    require(len(pools) + bool(noises) > 1, "a mixture needs two talkers, or a talker and --noise")
    generator = random.Random(seed)
    names = [_shuffled_cycle(list(pool), generator) for pool in pools]
    files = {name: _shuffled_cycle(paths, generator) for pool in pools for name, paths in pool.items()}
    next_noise = _shuffled_cycle(noises, generator)
    draws = []
    for _ in range(count):
        chosen: list[str] = []
        for pool, turns in zip(pools, names, strict=True):
            require(set(pool) - set(chosen), f"{len(pools)} talkers are wanted, but there are only {len(files)}")
            chosen.append(next(name for name in turns if name not in chosen))
        noise = next(next_noise) if noises else None
        labels = (*chosen, noise.stem) if noise else tuple(chosen)
        draws.append((tuple(next(files[name]) for name in chosen), labels, noise, generator.random()))
    return [Recipe(paths, labels, snr, noise, start) for snr in snrs for paths, labels, noise, start in draws]


def _shuffled_cycle(items: Sequence, generator: random.Random) -> Iterator:
    while True:
        yield from generator.sample(items, len(items))
