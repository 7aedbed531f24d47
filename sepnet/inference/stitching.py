"""Join the sources of windows that overlap."""

import torch
from torch import Tensor, nn


class Crossfade:
    """Fades each stretch, (output, channel, time), into the one before, whose last `length` samples it repeats."""

    def __init__(self, length: int) -> None:
        self.length = length
        self.tail: Tensor | None = None

    def join(self, sources: Tensor, is_last: bool = False) -> Tensor:
        """What is finished. It overwrites the start of `sources`, which may have more outputs than the last."""
        if self.tail is not None:
            fade = torch.linspace(0, torch.pi / 2, self.length).to(sources).sin().square()
            sources[..., : self.length] = with_outputs(self.tail, len(sources)).lerp(sources[..., : self.length], fade)
        self.tail = sources[..., -self.length :].clone()
        return sources if is_last else sources[..., : -self.length]


def in_outputs(sources: Tensor, outputs: list[int], least: int) -> Tensor:
    """Each source in its output, of at least so many: (source, ...) -> (output, ...)."""
    placed = sources.new_zeros(max(max(outputs) + 1, least), *sources.shape[1:])
    return placed.index_add_(0, torch.tensor(outputs, device=sources.device), sources)


def with_outputs(sources: Tensor, count: int) -> Tensor:
    return nn.functional.pad(sources, (0, 0, 0, 0, 0, count - len(sources)))
