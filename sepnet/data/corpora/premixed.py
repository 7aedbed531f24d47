"""Corpora that come mixed, as LibriMix and wsj0-2mix do: `mix*`, `s1`, `s2`, with the same file names."""

import logging
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from sepnet.data.audio import find_audio, read_audio
from sepnet.data.corpora.layouts import split_of, subfolders
from sepnet.data.corpora.mixture import Mixture
from sepnet.validation.errors import require

_MIXES = ("mix", "mix_clean", "mix_both")  # by preference
_LOG = logging.getLogger("sepnet")
_ON_THE_WAY = r"wav\d+k|min|max|\dspeakers|libri\dmix"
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


def find_premixed(root: Path, split: str, mix: str | None = None, subset: Sequence[str] = ()) -> list[Premixed]:
    """The mixtures under `root` for that split; none if the layout is another.

    `subset` names folders on the way, such as `wav8k`, `min` or `train-360`; `dev` takes the place of the test set.
    Where it leaves a choice, the first set is taken, and the log says which.
    """
    if pairs := _voicebank(root, split, mix):
        return pairs
    splits = {split_of(name) for name in subset} - {None, "train"}
    if split == "test" and len(splits) == 1:
        split = str(splits.pop())
    sets = _sets(root, split, _DEEPEST)
    ways = {folder: folder.relative_to(root).parts for folder in sets}
    above = [part for path in (root.absolute(), root.resolve()) for part in path.parts[-_DEEPEST:]]
    present = _listed(ways.values()) or "only itself"
    is_guess = False
    for level in range(_DEEPEST):
        names = [way[level] for way in ways.values() if len(way) > level]
        chosen = set(names) & set(subset)
        is_guess |= not chosen and len(set(names)) > 1
        ways = {folder: way for folder, way in ways.items() if len(way) <= level or way[level] in (chosen or names[:1])}
    for name in subset if sets else ():
        is_known = any(name in (*above, *way) for way in ways.values()) or split_of(name) not in (None, split)
        require(is_known, f"data.subset: {root} has no {name} with the rest of the subset; it has {present}")
    if is_guess and os.environ.get("LOCAL_RANK", "0") == "0":
        others = _listed(folder.relative_to(root).parts for folder in sets if folder not in ways)
        _LOG.warning(
            "sepnet: taking %s of %s; data.subset=[FOLDER,...] can choose %s", _listed(ways.values()), root, others
        )
    return [mixture for folder in ways for mixture in _mixtures(folder, mix)]


def _voicebank(root: Path, split: str, mix: str | None) -> list[Premixed]:
    """VoiceBank-DEMAND has `noisy_testset_wav` beside `clean_testset_wav`, and the like for training."""

    def unpacked(name: str) -> Path:
        """An archive may have been unpacked into a folder of its own name."""
        return root / name / name if (root / name / name).is_dir() else root / name

    names = [folder.name for folder in sorted(root.glob(f"noisy_{split}set*")) if folder.is_dir()]
    names = [name for name in names if (name == mix if mix else name.endswith("_wav"))]
    folders = [(unpacked(name), unpacked(name.replace("noisy", "clean"))) for name in names]
    return [
        Premixed(file, (clean / file.relative_to(noisy),)) for noisy, clean in folders for file in find_audio(noisy)
    ]


def _sets(folder: Path, split: str, depth: int) -> list[Path]:
    """The folders of that split that hold mixtures beside their sources."""
    children = subfolders(folder) if folder.is_dir() else []
    if any(child.name.startswith("mix") for child in children) and (folder / "s1").is_dir():
        return [folder]
    leading = [c for c in children if split_of(c.name) == split or re.fullmatch(_ON_THE_WAY, c.name.lower())]
    return [found for child in leading for found in _sets(child, split, depth - 1)] if depth else []


def _mixtures(folder: Path, mix: str | None) -> list[Premixed]:
    names = [child.name for child in subfolders(folder)]
    mixes = sorted((name for name in names if name.startswith("mix")), key=[*_MIXES, *names].index)
    require(not mix or mix in mixes, f"{folder} has no {mix}; set data.mix from: {', '.join(mixes)}")
    chosen = mix or mixes[0]
    sources = [folder / name for name in names if re.fullmatch(r"s\d", name)]
    sources = sources[:1] if chosen == "mix_single" else sources
    return [Premixed(file, tuple(source / file.name for source in sources)) for file in find_audio(folder / chosen)]


def _listed(ways: Iterable[tuple[str, ...]]) -> str:
    return ", ".join("/".join(way) for way in ways)
