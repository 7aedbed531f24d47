"""A folder for each input's outputs, which never replaces those of another recording, nor a user's own files."""

import hashlib
import itertools
import json
import logging
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from sepnet.data.audio.decoding import STANDARD_INPUT, is_stream
from sepnet.data.files import write_text

_LOG = logging.getLogger("sepnet")
_RESERVED = {"config.yaml", "report.html", "multirun.yaml"}
_ORIGIN = ".input"  # in a folder of outputs, the `Origin` as JSON


class Origin(NamedTuple):
    """The recording that some outputs are from.

    Attributes:
        digest: tells it from another recording that later takes its path.
        written: the names of the outputs, by any command.
    """

    path: str
    track: int | None = None
    digest: str | None = None
    written: Sequence[str] = ()

    @classmethod
    def of(cls, file: Path, track: int | None) -> Self:
        if not is_stream(file):
            with suppress(OSError), file.open("rb") as opened:
                return cls(_place(file), track, hashlib.file_digest(opened, "sha256").hexdigest())
        return cls(_place(file), track)

    @classmethod
    def recorded_in(cls, folder: Path) -> Self | None:
        with suppress(OSError, ValueError, TypeError):
            return cls(**json.loads((folder / _ORIGIN).read_bytes()))
        with suppress(OSError, ValueError, LookupError, TypeError):  # all that an earlier release left
            result = json.loads((folder / "result.json").read_bytes())
            written = ["result.json", "masks.png", "insides.png", *(source["file"] for source in result["sources"])]
            return cls(_place(Path(result["input"])), written=written)
        return None

    def record(self, folder: Path, written: Collection[str]) -> None:
        """Before those files are moved into the folder."""
        earlier = self.recorded_in(folder) or self
        if earlier.digest not in (None, self.digest):
            _LOG.warning("sepnet: %s has changed, and its earlier outputs in %s are replaced", self.path, folder)
        kept = (name for name in earlier.written if (folder / name).exists())
        origin = self._replace(written=sorted({*kept, *written}))
        write_text(folder / _ORIGIN, json.dumps(origin._asdict()))  # as ASCII, since a path may be in any encoding


def folder_names(files: Sequence[Path]) -> list[str]:
    """Each file's stem. A stem that is taken, in any letter case, gets _2, _3 and so on."""
    wanted, taken, names = {_key(_stem(file)) for file in files}, set(_RESERVED), []
    for file in files:
        numbered = (name for name in _numbered(file) if _key(name) not in wanted)
        names.append(next(name for name in itertools.chain([_stem(file)], numbered) if _key(name) not in taken))
        taken.add(_key(names[-1]))
    return names


class OutputFolders:
    """The folders under `output` for some files. `products` are the patterns of the command's own files."""

    def __init__(self, output: Path, files: Sequence[Path], products: Sequence[str], track: int | None) -> None:
        self.output, self.products, self.track = output, products, track
        self.names = folder_names(files)
        self.planned = set(map(_key, self.names))

    def claim(self, file: Path, name: str) -> Path:
        """The folder of that name, one of `names`, or else the next that is free.

        Other runs may write to the same place at once, so this is asked only when the outputs are ready.
        """
        folder, spare = self.output / name, (other for other in _numbered(file) if _key(other) not in self.planned)
        if is_stream(file) and (earlier := Origin.recorded_in(folder)) and earlier.path == _place(file):
            # A script that pipes in one recording after another finds each one's outputs in the same place.
            kept = next(path for other in spare if not (path := self.output / other).exists())
            kept.mkdir()
            for old in [old for old in folder.iterdir() if old.name in (*earlier.written, _ORIGIN)]:
                old.rename(kept / old.name)
            _LOG.warning("sepnet: the outputs of the last recording through %s are kept in %s", file, kept)
        reason = None if name == _stem(file) else f"the name {_stem(file)} is taken"
        while held := self._take(folder, file):
            reason, folder = reason or f"{folder} holds {held}", self.output / next(spare)
        if reason:
            _LOG.warning("sepnet: %s; the outputs of %s go to %s", reason, file, folder)
        return folder

    def _take(self, folder: Path, file: Path) -> str | None:
        """What the outputs would replace there, if they cannot have it."""
        origin = Origin.recorded_in(folder)
        if origin and origin.path != _place(file):
            return f"the outputs of another recording, {origin.path}"
        if origin and origin.track != self.track:
            return "the outputs of another track"
        present = [{path.name for path in folder.glob(pattern)} for pattern in self.products]
        unknown = set().union(*present) - set(origin.written if origin else ())
        if unknown and not all(present):  # an earlier release's `segment` left them all, and no record
            return "files that sepnet did not write"
        if not origin:
            folder.mkdir(exist_ok=True)
            try:
                (folder / _ORIGIN).touch(exist_ok=False)  # only one run can succeed in this
            except FileExistsError:
                return "the outputs of another run"
        return None


def _place(file: Path) -> str:
    return str(file if is_stream(file) else file.resolve())


def _stem(file: Path) -> str:
    return file.stem if file.stem.strip(".") and file != STANDARD_INPUT else "input"


def _numbered(file: Path) -> Iterator[str]:
    return (f"{_stem(file)}_{number}" for number in itertools.count(2))


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
