"""Time things, on any device."""

import os
import time
from collections.abc import Callable

import torch

from testbed.bench import Row


def device() -> torch.device:
    """Where sepnet and its PyTorch peers run: the variable `SEPNET_DEVICE`, or the CPU."""
    return torch.device(os.environ.get("SEPNET_DEVICE", "cpu"))


def seconds(work: Callable[[], object], repeats: int = 3, warm_up: bool = True) -> float:
    """The best of `repeats`, after one call that compiles and fills the caches."""
    times = []
    with torch.no_grad():
        for _ in range(repeats + warm_up):
            start = time.perf_counter()
            work()
            if device().type == "cuda":
                torch.cuda.synchronize()
            times.append(time.perf_counter() - start)
    return min(times[warm_up:])


def ratio(task: str, ours: float, peer: str, theirs: float) -> Row:
    return {
        "task": task,
        "sepnet (ms)": f"{1e3 * ours:.1f}",
        "peer": peer,
        "peer (ms)": f"{1e3 * theirs:,.0f}",
        "times as fast": f"{theirs / ours:,.{int(theirs < 20 * ours)}f}",
    }
