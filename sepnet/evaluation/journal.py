"""Results kept as they come, so that an interrupted evaluation goes on where it stopped."""

import hashlib
import json
import shutil
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from typing import Any

from sepnet.data.files import write_json


def fingerprint(settings: Any, files: Iterable[Path]) -> str:
    """Changes with the settings, with the size or age of any of the files, and with the weights that ship."""
    stamps = [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in sorted(set(files))]
    digest = hashlib.sha256(json.dumps([settings, stamps], sort_keys=True, default=str).encode())
    for file in sorted(resources.files("sepnet.weights").iterdir(), key=str):
        if file.name.endswith(".pt"):
            digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


class Journal:
    """A file for each finished item, in a folder for each `fingerprint`. Any number of ranks may write."""

    def __init__(self, output: Path, fingerprint: str) -> None:
        self.folder = output / ".journal" / fingerprint

    def __contains__(self, index: int) -> bool:
        return (self.folder / f"{index}.json").exists()

    def __setitem__(self, index: int, result: Any) -> None:
        write_json(self.folder / f"{index}.json", result)

    def __getitem__(self, index: int) -> Any:
        return json.loads((self.folder / f"{index}.json").read_text(encoding="utf-8"))

    def discard(self) -> None:
        shutil.rmtree(self.folder.parent, ignore_errors=True)
