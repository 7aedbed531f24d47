"""Which form of a hot loop runs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from sepnet.errors import require_choice

_BACKENDS = ("auto", "plain")
_requested: ContextVar[str | None] = ContextVar("backend", default=None)


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Within the block, `plain` forces the PyTorch forms and `auto` picks by device.

    Outside any block, the variable `SEPNET_BACKEND` decides.
    """
    require_choice("backend", name, _BACKENDS)
    token = _requested.set(name)
    try:
        yield
    finally:
        _requested.reset(token)


def needs_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def choose_form(*tensors: Tensor) -> str:
    """`numba` for float32 on the CPU with no gradient wanted, else `plain`."""
    requested = _requested.get() or os.environ.get("SEPNET_BACKEND", "auto")
    require_choice("SEPNET_BACKEND", requested, _BACKENDS)
    if requested == "plain" or needs_gradient(*tensors) or any(t.dtype != torch.float32 for t in tensors):
        return "plain"
    return "numba" if tensors[0].device.type == "cpu" else "plain"
