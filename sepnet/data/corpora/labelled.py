"""Recordings that have boundary times beside them."""

from collections.abc import Sequence
from pathlib import Path

from sepnet.data.audio import find_audio
from sepnet.data.corpora.layouts import Corpus
from sepnet.data.labels.boundaries import LABEL_SUFFIXES, find_labels
from sepnet.data.labels.columns import LabelSettings
from sepnet.validation.errors import require


def labelled_corpus(root: Path, folders: Sequence[str] | None, settings: LabelSettings) -> Corpus:
    """The recordings that have a label file, by folder. Those under a folder named `test` stay out."""
    corpus: dict[str, list[Path]] = {}
    for file in (file for name in folders or [""] for file in find_audio(root / name)):
        within = file.parent.relative_to(root) if root.is_dir() else Path()
        if "test" not in within.parts and find_labels(file, settings):
            corpus.setdefault(str(within), []).append(file)
    require(corpus, f"{root}: no training recording has a label file beside it ({', '.join(LABEL_SUFFIXES)})")
    return corpus
