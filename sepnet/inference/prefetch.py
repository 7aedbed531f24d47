"""Keep a GPU busy with recordings of different lengths, which cannot share a batch.

A time loop is one launch that fills only a corner of the device. So a few recordings run at once, each in a thread with
a stream of its own, while the caller scores or writes the one before.
"""

import contextvars
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import torch

from sepnet.kernels import blocks

Item = TypeVar("Item")
Result = TypeVar("Result")
AT_ONCE = 4  # recordings, or chunks of one, on an accelerator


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
        with (
            torch.no_grad(),
            autocast(),
            torch.cuda.stream(torch.cuda.Stream(device) if device.type == "cuda" else None),
        ):
            return work(item)

    pool, waiting = ThreadPoolExecutor(AT_ONCE), deque[Future[Result]]()
    try:
        for number, item in enumerate(items):
            waiting.append(pool.submit(contextvars.copy_context().run, on_a_stream, item))
            if number == 0 or len(waiting) > AT_ONCE:  # the first runs alone, since it builds and checks the kernels
                yield waiting.popleft().result
        while waiting:
            yield waiting.popleft().result
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
