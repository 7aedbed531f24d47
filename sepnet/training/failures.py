"""Tell every rank why one of them failed. All that the others would learn is that a connection closed, or nothing."""

import os
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sepnet.data.files import write_text
from sepnet.validation.errors import SepnetError, describe_os_error

_LOOK_EVERY = 1.0  # seconds
_GRACE = 4.0  # seconds in which a rank may notice the failure by itself


class Failures:
    """A note for each rank that has failed, in a folder of the run's own on the file system that the ranks share.

    Where the name of the `run` `is_reused`, the notes that are there already are those of an earlier one.
    """

    def __init__(self, output: Path, run: str, is_reused: bool = False) -> None:
        self.folder = output / "failures" / run
        self.earlier = self._notes() if is_reused else {}

    def cause(self) -> str | None:
        """What the first to fail said."""
        try:
            notes = sorted((time, note) for note, time in self._notes().items() if self.earlier.get(note) != time)
            return notes[0][1].read_text(encoding="utf-8").partition("\n")[0] if notes else None
        except OSError:  # as when the failure is that no more files can be opened
            return None

    @contextmanager
    def shared(self, rank: int) -> Iterator[None]:
        """An error in the block, or in another rank's, becomes a `SepnetError` with the first cause."""
        finished = threading.Event()
        threading.Thread(target=self._watch, args=(finished,), daemon=True).start()
        try:
            yield
        except Exception as error:
            raise SepnetError(self.cause() or self._note(rank, error)) from error
        finally:
            finished.set()

    def _notes(self) -> dict[Path, int]:
        return {note: note.stat().st_mtime_ns for note in self.folder.glob("rank_*.txt")}

    def _note(self, rank: int, error: Exception) -> str:
        note = self.folder / f"rank_{rank}.txt"
        if isinstance(error, SepnetError | OSError):
            cause = describe_os_error(error) if isinstance(error, OSError) else str(error)
        else:
            cause = f"{type(error).__name__}: {error} (the traceback is in {note})"
        line = f"on rank {rank}: {' '.join(cause.split())}"
        with suppress(OSError):  # the disk may be the cause
            write_text(note, f"{line}\n\n{traceback.format_exc()}")
        return line

    def _watch(self, finished: threading.Event) -> None:
        """A rank that waits for another inside PyTorch cannot be interrupted, only ended."""
        while not finished.wait(_LOOK_EVERY):
            if (cause := self.cause()) and not finished.wait(_GRACE):
                print(f"sepnet: error: {cause}", file=sys.stderr, flush=True)
                os._exit(1)
