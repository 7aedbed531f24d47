"""Run a Triton kernel on tensors."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """On the first argument's device, which need not be the current one. Outputs must be contiguous."""
    device = arguments[0].device
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[(programs,)](*(a.detach().contiguous() if isinstance(a, Tensor) else a for a in arguments), **constants)


def capped(size: int, limit: int) -> int:
    """A size just over `limit` that gets the same binary as a larger one. Triton builds another for multiples of 16."""
    return size if size <= limit else limit + 1 + (size - limit - 1) % 16
