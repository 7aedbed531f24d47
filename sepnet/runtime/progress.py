"""Progress: a bar on a terminal, and a line now and then in a log file such as Slurm's."""

import sys
import time
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

LINE_EVERY = 30.0  # seconds


def is_terminal(stream: Any) -> bool:
    """A notebook counts as one, since it can redraw a line."""
    return "ipykernel" in sys.modules or (stream is not None and stream.isatty())


class NowAndThen:
    """Says when the next line is due."""

    def __init__(self) -> None:
        self.last = time.monotonic()

    def is_due(self) -> bool:
        if time.monotonic() < self.last + LINE_EVERY:
            return False
        self.last = time.monotonic()
        return True


class _Lines(NowAndThen):
    """A file for tqdm, which would else redraw its bar many times a second."""

    def write(self, text: str) -> None:
        if text.strip() and self.is_due():
            print(text.strip(), file=sys.stderr, flush=True)

    def flush(self) -> None:
        pass


def progress_bar(items: Iterable | None = None, *, unit: str, shown: bool, total: int | None = None) -> tqdm:
    if is_terminal(sys.stderr):
        return tqdm(items, total=total, unit=unit, disable=not shown)
    return tqdm(items, total=total, unit=unit, disable=not shown, file=_Lines(), ncols=0, position=0)
