"""A folder for each input's outputs, which never replaces those of another recording."""

import hashlib
import itertools
import json
import logging
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from sepnet.data.audio.decoding import STANDARD_INPUT, is_stream
from sepnet.data.files import write_text

_LOG = logging.getLogger("sepnet")
_RESERVED = {"config.yaml", "report.html", "multirun.yaml"}
_ORIGIN = ".input"  # in a folder of outputs, the `Origin` as JSON
_SAMPLED = 1 << 16  # bytes at each end of a recording


class Origin(NamedTuple):
    """The recording that some outputs are from. `digest` tells it from another that later takes its path."""

    path: str
    track: int | None = None
    digest: str | None = None

    @classmethod
    def of(cls, file: Path, track: int | None) -> Self:
        if is_stream(file):
            return cls(str(file), track)
        with suppress(OSError), file.open("rb") as opened:
            start = opened.read(_SAMPLED)
            opened.seek(max(0, file.stat().st_size - _SAMPLED))
            return cls(str(file.resolve()), track, hashlib.sha256(start + opened.read()).hexdigest())
        return cls(str(file.resolve()), track)

    @classmethod
    def recorded_in(cls, folder: Path) -> Self | None:
        with suppress(OSError, ValueError, TypeError):
            return cls(**json.loads((folder / _ORIGIN).read_bytes()))
        with suppress(OSError, ValueError, LookupError, TypeError):  # all that an earlier release left
            return cls(str(Path(json.loads((folder / "result.json").read_bytes())["input"]).resolve()))
        return None

    def record(self, folder: Path) -> None:
        earlier = self.recorded_in(folder)
        if earlier and earlier.digest not in (None, self.digest):
            _LOG.warning("sepnet: %s has changed, and its earlier outputs in %s are replaced", self.path, folder)
        write_text(folder / _ORIGIN, json.dumps(self._asdict()))  # as ASCII, since a path may be in any encoding


def folder_names(
    files: Sequence[Path], output: Path | None = None, products: Sequence[str] = (), track: int | None = None
) -> list[str]:
    """Each file's stem. A stem that is taken, in any letter case or by other files under `output` with the names of the
    `products`, gets _2, _3 and so on."""
    stems = [file.stem if file.stem.strip(".") and file != STANDARD_INPUT else "input" for file in files]
    wanted, taken, names = set(map(_key, stems)), set(_RESERVED), []
    for file, stem in zip(files, stems, strict=True):
        numbered = (name for n in itertools.count(2) if _key(name := f"{stem}_{n}") not in wanted)
        free = (name for name in itertools.chain([stem], numbered) if _key(name) not in taken)
        names.append(first := next(free))
        if output and (held := _foreign_content(output / first, file, track, products)):
            names[-1] = next(name for name in free if not _foreign_content(output / name, file, track, products))
            _LOG.warning(
                "sepnet: %s holds %s; the outputs of %s go to %s", output / first, held, file, output / names[-1]
            )
        taken.add(_key(names[-1]))
    return names


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _foreign_content(folder: Path, file: Path, track: int | None, products: Sequence[str]) -> str | None:
    """What the outputs of that track of the `file` would replace there. A pipe is another recording each time."""
    origin = Origin.recorded_in(folder)
    if origin is None:
        is_there = [any(folder.glob(pattern)) for pattern in products]  # an earlier release's `segment` left them all
        return "files that sepnet did not write" if any(is_there) and not all(is_there) else None
    if is_stream(file) or origin.path != str(file.resolve()):
        return f"the outputs of another recording, {origin.path}"
    return "the outputs of another track" if origin.track != track else None
