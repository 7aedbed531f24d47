"""Checks of values that lie on a device. Each costs a read by the host, so a loop can save them up for one."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from sepnet.runtime.compiling import eager
from sepnet.validation.errors import require

_waiting: ContextVar[dict[str, list[Tensor]] | None] = ContextVar("checks", default=None)


@eager
def require_soon(condition: Tensor, message: str) -> None:
    """As `require`, but within `checked_at_the_end` it waits until then."""
    waiting = _waiting.get()
    if waiting is None:
        require(condition, message)
    else:
        waiting.setdefault(message, []).append(condition)


@contextmanager
def checked_at_the_end() -> Iterator[None]:
    waiting: dict[str, list[Tensor]] = {}
    token = _waiting.set(waiting)
    try:
        yield
    finally:
        _waiting.reset(token)
    for message, conditions in waiting.items():
        require(torch.stack(conditions).all(), message)
