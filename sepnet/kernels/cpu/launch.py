"""Compile Numba kernels and run them on tensors, in threads."""

import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch
from llvmlite.binding import get_host_cpu_features, get_host_cpu_name
from torch import Tensor

# Every fast-math licence but the assumption that infinities and NaN never occur.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_PROCESSOR = zlib.crc32(f"{get_host_cpu_name()} {get_host_cpu_features().flatten()}".encode())


def kernel(function: Callable[..., Any], finite: bool = False) -> Callable[..., Any]:
    """Compile on first call, cache on disk, and release the GIL."""
    options: dict[str, Any] = {"nogil": True, "fastmath": finite or _FAST_MATH, "error_model": "numpy"}
    # This names the cache files. If two kinds of node shared them, one could load the other's instructions.
    function.__qualname__ += f"_{_PROCESSOR:x}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return numba.njit(**options)(function)


def finite_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `kernel`, for code that meets finite numbers only; this lets `a if a > b else b` vectorise."""
    return kernel(function, finite=True)


def launch(function: Callable[..., Any], jobs: int, *arguments: Any) -> None:
    """Call `function(first, last, *arguments)` on ranges that cover `jobs`. Outputs must be contiguous.

    The threads live only for the call and obey `torch.set_num_threads`. Numba's own pool would spin
    against PyTorch's, and is not safe across the forks of data loaders.
    """
    arrays = [a.detach().contiguous().numpy() if isinstance(a, Tensor) else a for a in arguments]
    threads = max(1, min(torch.get_num_threads(), jobs))
    edges = [jobs * thread // threads for thread in range(threads + 1)]
    with ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(function, edges[t], edges[t + 1], *arrays) for t in range(1, threads)]
        function(edges[0], edges[1], *arrays)
        for other in others:
            other.result()
