"""Recordings grouped by source."""

from collections.abc import Sequence
from pathlib import Path

from sepnet.data.audio import find_audio
from sepnet.errors import require

Corpus = dict[str, list[Path]]


def read_corpus(root: Path, split: str, sources: Sequence[str] | None = None) -> Corpus:
    """The files of each sub-folder of `root`, from its `split` folder where it has one.

    `sources` picks some sub-folders and fixes their order.
    """
    require(root.is_dir(), f"{root}: no such folder; --data takes a folder with one sub-folder a source")
    folders = {p.name: p for p in sorted(root.iterdir()) if p.is_dir() and not p.name.startswith(".")}
    corpus = {name: files for name, folder in folders.items() if (files := _split_files(folder, split))}
    require(corpus, f"{root}: no sub-folder holds {split} audio; --data takes one sub-folder a source")
    if sources is None:
        return corpus
    require(len(set(sources)) == len(sources), f"data.sources names a source twice: {', '.join(sources)}")
    known = ", ".join(list(corpus)[:12]) + (", ..." if len(corpus) > 12 else "")
    for name in sources:
        require(name in corpus, f"{root} has no {split} audio of '{name}'; set data.sources from: {known}")
    return {name: corpus[name] for name in sources}


def _split_files(folder: Path, split: str) -> list[Path]:
    if (folder / split).is_dir():
        return find_audio(folder / split)
    # Files set aside for the other split must not leak into this one.
    return [f for f in find_audio(folder) if f.relative_to(folder).parts[0] not in ("train", "test")]
