"""Keep what the first pass over a long recording finds on disk, so that memory stays flat."""

import io
import math
from collections.abc import Callable, Sequence
from typing import IO, Any, TypeVar

import numpy as np

Arrays = TypeVar("Arrays", bound=tuple[np.ndarray, ...])


class DiskList(Sequence[Arrays]):
    """A list of named tuples of arrays, in an open file that other such lists may share."""

    def __init__(self, file: IO[bytes], kind: Callable[..., Arrays]) -> None:
        self.file, self.kind = file, kind
        self.layouts: list[list[tuple[int, np.dtype, tuple[int, ...]]]] = []

    def put(self, item: Arrays) -> None:
        self.layouts.append([])
        for array in item:
            self.layouts[-1].append((self.file.seek(0, io.SEEK_END), array.dtype, array.shape))
            self.file.write(array.tobytes())

    def __len__(self) -> int:
        return len(self.layouts)

    def __getitem__(self, index: Any) -> Any:
        return self.kind(*(self._read(*layout) for layout in self.layouts[index]))

    def _read(self, offset: int, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
        self.file.seek(offset)
        return np.frombuffer(self.file.read(dtype.itemsize * math.prod(shape)), dtype).reshape(shape).copy()
