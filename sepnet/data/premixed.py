"""Corpora that come mixed, as LibriMix and wsj0-2mix do: `mix*`, `s1`, `s2`, with the same file names."""

import re
from dataclasses import dataclass
from pathlib import Path

import torch

from sepnet.data.audio import find_audio, read_audio
from sepnet.data.corpus import split_of, subfolders
from sepnet.data.mixing import Mixture
from sepnet.errors import require

_MIXES = ("mix", "mix_clean", "mix_both")  # by preference
_DEEPEST = 4  # as in Libri2Mix/wav16k/min/test


@dataclass(frozen=True)
class Premixed:
    """A mixture on disk. What its sources leave unexplained counts as noise."""

    mixture: Path
    sources: tuple[Path, ...]
    snr = None

    @property
    def files(self) -> tuple[Path, ...]:
        return (*self.sources, self.mixture)

    def render(self, sample_rate: int | None = None) -> Mixture:
        mixed, rate = read_audio(self.mixture, sample_rate)
        parts = [read_audio(path, rate)[0] for path in self.sources]
        for path, part in zip(self.sources, parts, strict=True):
            require(part.shape == mixed.shape, f"{path}: differs in length or channels from {self.mixture}")
        rest, labels = mixed - torch.stack(parts).sum(0), [path.parent.name for path in self.sources]
        is_noisy = rest.norm() > 0.01 * mixed.norm()
        return Mixture(torch.stack([*parts, rest] if is_noisy else parts), rate, [*labels, "noise"], len(parts))


def find_premixed(root: Path, split: str, mix: str | None = None, depth: int = _DEEPEST) -> list[Premixed]:
    """The mixtures of the first set under `root` for that split; none if the layout is another."""
    children = {child.name: child for child in subfolders(root)} if root.is_dir() else {}
    mixes = sorted((name for name in children if name.startswith("mix")), key=[*_MIXES, *children].index)
    if mixes and "s1" in children:
        require(not mix or mix in mixes, f"{root} has no {mix}; set data.mix from: {', '.join(mixes)}")
        chosen = mix or mixes[0]
        sources = [children[name] for name in children if re.fullmatch(r"s\d", name)]
        sources = sources[:1] if chosen == "mix_single" else sources
        return [
            Premixed(file, tuple(folder / file.name for folder in sources)) for file in find_audio(children[chosen])
        ]
    for name, child in children.items() if depth else ():
        leads_there = split_of(name) == split or re.fullmatch(r"wav\d+k|min|max|\dspeakers|libri\dmix", name.lower())
        if leads_there and (found := find_premixed(child, split, mix, depth - 1)):
            return found
    return []
