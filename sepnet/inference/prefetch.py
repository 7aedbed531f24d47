"""Keep a GPU busy with recordings of different lengths, which cannot share a batch.

A time loop is one launch that fills only a corner of the device. So a few recordings run at once, each in a thread with
a stream of its own, while the caller scores or writes the one before.
"""

import contextvars
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import torch

from sepnet.kernels import blocks

Item = TypeVar("Item")
Result = TypeVar("Result")
AT_ONCE = 4  # recordings, or chunks of one, on an accelerator
_idle_streams: dict[torch.device, list[torch.cuda.Stream | None]] = {}


def prefetch(
    work: Callable[[Item], Result], items: Iterable[Item], device: torch.device
) -> Iterator[Callable[[], Result]]:
    """For each item in turn, a function that returns `work(item)`, which must lie on the host, or raises its error.

    On a CPU, whose cores one recording already fills, the work is done when it is asked for.
    """
    if not blocks.is_accelerator(device):
        yield from (partial(work, item) for item in items)
        return
    # A new thread has none of these settings.
    autocast = partial(
        torch.autocast, device.type, torch.get_autocast_dtype(device.type), torch.is_autocast_enabled(device.type)
    )

    def on_a_stream(item: Item) -> Result:
        with torch.no_grad(), autocast(), _a_stream(device):
            return work(item)

    if device.type == "cuda":
        # Its library loads on first use, and threads that race into that fail (pytorch#90613).
        torch.linalg.solve_ex(torch.eye(2, device=device), torch.ones(2, device=device))
        torch.cuda.synchronize(device)  # the other streams must find the weights in place
    # A new thread starts on GPU 0, and would open a context there on leaving its stream.
    start = partial(torch.cuda.set_device, torch.empty(0, device=device).device) if device.type == "cuda" else None
    pool = ThreadPoolExecutor(AT_ONCE, initializer=start)
    waiting: deque[Future[Result]] = deque()
    has_succeeded = False
    try:
        for item in items:
            waiting.append(pool.submit(contextvars.copy_context().run, on_a_stream, item))
            if not has_succeeded:  # the first success builds and checks the kernels, so each item is awaited until then
                has_succeeded = waiting[-1].exception() is None
                yield waiting.popleft().result
            elif len(waiting) > AT_ONCE:
                yield waiting.popleft().result
        while waiting:
            yield waiting.popleft().result
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def _a_stream(device: torch.device) -> Iterator[None]:
    """An idle one. The allocator reuses memory only within a stream, so no more are made than run at once."""
    idle = _idle_streams.setdefault(device, [])
    try:
        stream = idle.pop()
    except IndexError:
        stream = _new_stream(device)
    try:
        with torch.cuda.stream(stream):
            yield
    finally:
        idle.append(stream)


def _new_stream(device: torch.device) -> torch.cuda.Stream | None:
    return torch.cuda.Stream(device) if device.type == "cuda" else None
