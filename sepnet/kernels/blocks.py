"""How much to work on at once: on a CPU what fits its cache, and on an accelerator the whole batch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# Elements: what fits a CPU's cache, or what keeps an accelerator busy with one item of a batch.
_CPU_BLOCK = 1 << 19
_ACCELERATOR_BLOCK = 1 << 25


def is_accelerator(device: torch.device) -> bool:
    return device.type != "cpu"


def items_at_once(size: int, like: Tensor, batch: int = 1) -> int:
    """How many items of `size` elements, counted over a `batch`, make a block on the device of `like`.

    On a CPU, one pass over a large tensor costs more in fresh pages and cache misses than in arithmetic. On an
    accelerator each pass is a launch, so their number must not grow with the batch.
    """
    return max(1, (batch * _ACCELERATOR_BLOCK if is_accelerator(like.device) else _CPU_BLOCK) // size)


def may_hold_for_any(items: Tensor) -> bool:
    """False if work can be skipped because none is true. Only a CPU can look without waiting for its device."""
    return is_accelerator(items.device) or torch.compiler.is_compiling() or bool(items.any())


def for_each_item(function: Callable[..., Any], *batches: Tensor) -> Any:
    """Map a function of one item, which returns a tensor or a tuple of them, over the first axis of the `batches`.

    An accelerator takes all the items in each launch, so the function must read no values and call no fused kernel.
    """
    if is_accelerator(batches[0].device):
        return torch.vmap(function)(*batches)
    results = [function(*item) for item in zip(*batches, strict=True)]
    return (
        torch.stack(results) if isinstance(results[0], Tensor) else tuple(map(torch.stack, zip(*results, strict=True)))
    )
