"""Recordings grouped by source, from the layouts in which corpora come."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from sepnet.data.audio import find_audio
from sepnet.data.labels.tables import likeliest_delimiter, read_lines, split
from sepnet.validation.errors import SepnetError, require

Corpus = dict[str, list[Path]]

# How corpora name their splits: TIMIT, LibriSpeech, LibriMix and wsj0-2mix.
_SPLITS = {"train": r"train([-_].*)?|tr", "test": r"test([-_].*)?|tt", "dev": r"dev([-_].*)?|cv|valid(ation)?"}
_ARCTIC_TEST = "arctic_b05"  # its last 40 sentences
_PATH_COLUMNS, _SOURCE_COLUMNS = ("path", "file", "filename", "audio", "wav"), ("speaker", "label", "source")


def read_corpus(root: Path, split: str, sources: Sequence[str] | None = None) -> Corpus:
    """The `train` or `test` files of each source; docs/data.md lists the layouts.

    `sources` picks some and fixes their order.
    """
    require(root.exists(), f"{root}: no such folder; --data takes a folder with one sub-folder a source")
    found = _from_manifest(root, split) if root.is_file() else _from_folders(root, split)
    corpus = {name: files for name, files in found.items() if files}
    require(corpus, f"{root}: no source has {split} audio; --data takes a folder with one sub-folder a source")
    if sources is None:
        return corpus
    require(len(set(sources)) == len(sources), f"data.sources names a source twice: {', '.join(sources)}")
    known = ", ".join(list(corpus)[:12]) + (", ..." if len(corpus) > 12 else "")
    folded = {n.lower(): n for n in corpus}
    for name in sources:
        require(name.lower() in folded, f"{root} has no {split} audio of '{name}'; set data.sources from: {known}")
    return {name: corpus.get(name) or corpus[folded[name.lower()]] for name in sources}


def subfolders(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.iterdir()) if path.is_dir() and not path.name.startswith(".")]


def split_of(name: str) -> str | None:
    return next((split for split, pattern in _SPLITS.items() if re.fullmatch(pattern, name.lower())), None)


def _from_folders(folder: Path, split: str) -> Corpus:
    corpus: Corpus = defaultdict(list)
    children = subfolders(folder)
    has_splits = any(split_of(child.name) and subfolders(child) for child in children)
    for child in children:
        if has_splits:
            nested = _from_folders(child, split) if split_of(child.name) == split else {}
        elif re.fullmatch(r"dr\d|librispeech|timit|arctic", child.name.lower()) and subfolders(child):
            nested = _from_folders(child, split)  # a dialect region, or the folder that an archive unpacks to
        elif voice := re.fullmatch(r"cmu_\w+?_(\w+)_arctic", child.name):
            files = find_audio(child / "wav" if (child / "wav").is_dir() else child)
            held_out = [file for file in files if file.stem.startswith(_ARCTIC_TEST)]
            held_out = held_out or files[-max(1, len(files) // 10) :]
            nested = {voice[1]: held_out if split == "test" else sorted(set(files) - set(held_out))}
        else:
            nested = {child.name: _split_files(child, split)}
        for name, files in nested.items():
            corpus[name] += files
    return corpus


def _split_files(folder: Path, split: str) -> list[Path]:
    own = [child for child in subfolders(folder) if split_of(child.name) == split]
    if own:
        return [file for child in own for file in find_audio(child)]
    # Files set aside for another split must not leak into this one; nor TIMIT's converted copies count twice.
    files = [
        file for file in find_audio(folder) if file.parent == folder or not split_of(file.relative_to(folder).parts[0])
    ]
    return [file for file in files if not (file.stem.lower().endswith(".wav") and file.with_suffix("").exists())]


def _from_manifest(path: Path, wanted: str) -> Corpus:
    """A table with columns for the path, the speaker and, if there is one, the split."""
    lines = read_lines(path)
    for number, line in enumerate(lines):
        delimiter = likeliest_delimiter(line)
        header = [name.lower() for name in split(line, delimiter)]
        file, source = (
            next((name for name in names if name in header), None) for names in (_PATH_COLUMNS, _SOURCE_COLUMNS)
        )
        if not (file and source):
            continue
        corpus: Corpus = defaultdict(list)
        for text in lines[number + 1 :]:
            cells = split(text, delimiter)
            row = defaultdict(str, zip(header, cells, strict=False))
            require(
                row[file] and not any(cells[len(header) :]), f"{path}: the row '{text[:60]}' does not fit the header"
            )
            require(row[source], f"{path}: the row '{text[:60]}' names no {source}")
            require(
                not row["split"] or split_of(row["split"]),
                f"{path}: the split '{row['split']}' is not train, dev or test",
            )
            audio = _listed_file(path, row[file])
            if not row["split"] or split_of(row["split"]) == wanted:
                corpus[row[source]].append(audio)
        return corpus
    raise SepnetError(f"{path}: a manifest needs a header row with the columns 'path' and 'speaker'")


def _listed_file(manifest: Path, name: str) -> Path:
    """Also as Windows writes its separators, and as macOS writes its accents."""
    for spelling in (name, *(unicodedata.normalize(form, name.replace("\\", "/")) for form in ("NFC", "NFD"))):
        if (manifest.parent / spelling).is_file():
            return manifest.parent / spelling
    raise SepnetError(f"{manifest}: names {name}, which does not exist beside it")
