"""Regroup blocks of audio of any size as windows."""

from collections.abc import Iterable, Iterator
from itertools import count

import torch
from torch import Tensor


class Windows:
    """Holds blocks of (..., time) for as long as a window needs them.

    Args:
        spans: each window's first sample and the one after its last. Neither may fall, and they leave no gaps.
        wait: samples that must have come after a window before it is given.
    """

    def __init__(self, spans: Iterator[tuple[int, int]], wait: int = 0) -> None:
        self.spans, self.wait = spans, wait
        self.start, self.stop = next(spans)
        self.held: list[Tensor] = []  # from `start` on
        self.received = 0

    def feed(self, block: Tensor) -> Iterator[Tensor]:
        """The windows that this block completes."""
        self.held.append(block)
        self.received += block.shape[-1]
        while self.received >= self.stop + self.wait:
            joined, start, stop = self.rest(), self.start, self.stop
            self.start, self.stop = next(self.spans)
            self.held = [joined[..., self.start - start :]]
            yield joined[..., : stop - start]

    def rest(self) -> Tensor:
        """All that has come since the next window's start."""
        return torch.cat(self.held, -1) if len(self.held) > 1 else self.held[0]


def windows(blocks: Iterable[Tensor], size: int, overlap: int, slack: int = 0) -> Iterator[tuple[Tensor, bool]]:
    """Windows of one size, as (window, is_last). The last may be `slack` samples longer."""
    regrouped = Windows(((start, start + size) for start in count(0, size - overlap)), wait=slack + 1)
    for block in blocks:
        for window in regrouped.feed(block):
            yield window, False
    yield regrouped.rest(), True
