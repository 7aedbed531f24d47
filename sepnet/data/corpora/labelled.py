"""Recordings that have boundary times beside them."""

import logging
from collections.abc import Sequence
from pathlib import Path

from sepnet.data.audio import find_audio
from sepnet.data.corpora.layouts import Corpus, split_of
from sepnet.data.labels.boundaries import LABEL_SUFFIXES, find_labels
from sepnet.data.labels.columns import LabelSettings
from sepnet.validation.errors import require

_LOG = logging.getLogger("sepnet")


def labelled_corpus(root: Path, folders: Sequence[str] | None, settings: LabelSettings) -> Corpus:
    """The recordings that have a label file, by folder, less any test set that is not named among the `folders`."""
    corpus: dict[str, list[Path]] = {}
    found = {file: root / name for name in folders or [""] for file in find_audio(root / name)}
    tests = {file for file, named in found.items() if "test" in map(split_of, file.relative_to(named).parts[:-1])}
    if tests:
        _LOG.warning("sepnet: %d recordings are kept out of training as a test set, such as %s", len(tests), min(tests))
    for file, _ in with_labels(root, [file for file in found if file not in tests], settings, "training recording"):
        corpus.setdefault(str(file.parent.relative_to(root) if root.is_dir() else Path()), []).append(file)
    return corpus


def with_labels(
    root: Path, recordings: Sequence[Path], settings: LabelSettings, kind: str = "recording"
) -> list[tuple[Path, Path]]:
    """Those that have a label file, each with it."""
    labels = {file: find_labels(file, settings) for file in recordings}
    suffixes, unlabelled = ", ".join(LABEL_SUFFIXES), [file for file, own in labels.items() if not own]
    require(len(unlabelled) < len(labels), f"{root}: no {kind} has a label file beside it ({suffixes})")
    if unlabelled:
        message = "sepnet: %d of %d recordings are left out for want of a label file of their name (%s), such as %s"
        _LOG.warning(message, len(unlabelled), len(labels), suffixes, unlabelled[0])
    return [(file, own) for file, own in labels.items() if own]
