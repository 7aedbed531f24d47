"""A folder for each input's outputs, which never replaces those of another recording."""

import itertools
import json
import logging
import os
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from sepnet.data.audio.decoding import STANDARD_INPUT, is_stream

_LOG = logging.getLogger("sepnet")
_RESERVED = {"config.yaml", "report.html", "multirun.yaml"}
_ORIGIN = ".input"  # in a folder of outputs, the path of the recording that they are from


def folder_names(files: Sequence[Path], output: Path | None = None) -> list[str]:
    """Each file's stem. A stem that is taken, in any letter case or by another recording under `output`, gets _2, _3
    and so on."""
    stems = [file.stem if file.stem.strip(".") and file != STANDARD_INPUT else "input" for file in files]
    wanted, taken, names = set(map(_key, stems)), set(_RESERVED), []
    for file, stem in zip(files, stems, strict=True):
        numbered = (name for n in itertools.count(2) if _key(name := f"{stem}_{n}") not in wanted)
        free = (name for name in itertools.chain([stem], numbered) if _key(name) not in taken)
        names.append(first := next(free))
        while output and _other_origin(output / names[-1], file):
            names[-1] = next(free)
        if output and names[-1] != first:
            message = "sepnet: %s holds the outputs of another recording, %s; those of %s go to %s"
            _LOG.warning(message, output / first, _origin(output / first), file, output / names[-1])
        taken.add(_key(names[-1]))
    return names


def record_origin(folder: Path, file: Path) -> None:
    (folder / _ORIGIN).write_bytes(os.fsencode(file if is_stream(file) else file.resolve()))


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _other_origin(folder: Path, file: Path) -> Path | None:
    """The recording whose outputs the folder holds, unless that is `file`. A pipe is another recording each time."""
    origin = _origin(folder)
    return origin if origin and (is_stream(file) or origin.resolve() != file.resolve()) else None


def _origin(folder: Path) -> Path | None:
    with suppress(OSError):
        return Path(os.fsdecode((folder / _ORIGIN).read_bytes()))
    with suppress(OSError, ValueError, LookupError, TypeError):  # all that an earlier release left
        return Path(json.loads((folder / "result.json").read_bytes())["input"])
    return None
