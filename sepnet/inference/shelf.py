"""Keep a long recording's results between the pass that finds its voices and the pass that writes them."""

import io
from collections.abc import Iterator
from typing import IO

import torch

from sepnet.models import Separation


class Shelf:
    """Results in an open file, so that memory stays flat. Only the first keeps its masks, for the pictures."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.sizes: list[int] = []

    def put(self, result: Separation) -> None:
        masks = result.masks[..., :0] if self.sizes else result.masks
        buffer = io.BytesIO()  # torch.save would report a full disk as an opaque RuntimeError
        fields = {"score": result.score, "attributes": result.attributes}
        torch.save({"sources": result.sources.clone(), "masks": masks.clone(), **fields}, buffer)
        self.sizes.append(self.file.write(buffer.getbuffer()))

    def __iter__(self) -> Iterator[Separation]:
        self.file.seek(0)
        for size in self.sizes:
            yield Separation(**torch.load(io.BytesIO(self.file.read(size)), weights_only=True))
