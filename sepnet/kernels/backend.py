"""Which forms of the hot loops the user has asked for."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sepnet.validation.errors import require_choice

_BACKENDS = ("auto", "plain", "triton")
_requested: ContextVar[str | None] = ContextVar("backend", default=None)


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Within the block, `plain` forces the PyTorch forms and `auto` picks by device.

    `triton` also sends CPU tensors to the CUDA kernels, for Triton's interpreter. Outside any block, the
    variable `SEPNET_BACKEND` decides.
    """
    require_choice("backend", name, _BACKENDS)
    token = _requested.set(name)
    try:
        yield
    finally:
        _requested.reset(token)


def requested_backend() -> str:
    name = _requested.get() or os.environ.get("SEPNET_BACKEND", "auto")
    require_choice("SEPNET_BACKEND", name, _BACKENDS)
    return name
