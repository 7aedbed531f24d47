"""Compile Numba kernels and run them on tensors, in threads."""

import ctypes
import os
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

import numba
import torch
from llvmlite.binding import get_host_cpu_features, get_host_cpu_name
from torch import Tensor

from sepnet.kernels.dispatch import FIRST_PROCESS

# Every fast-math licence but the assumption that infinities and NaN never occur.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PROCESSOR = zlib.crc32(f"{get_host_cpu_name()} {get_host_cpu_features().flatten()}".encode())


def kernel(function: Callable[..., Any], finite: bool = False, **more: Any) -> Callable[..., Any]:
    """Compile on first call, cache on disk, and release the GIL."""
    options: dict[str, Any] = {"nogil": True, "fastmath": finite or _FAST_MATH, "error_model": "numpy", **more}
    # This names the cache files. If two kinds of node shared them, one could load the other's instructions.
    function.__qualname__ += f"_{_PROCESSOR:x}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return numba.njit(**options)(function)


def finite_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `kernel`, for code that meets finite numbers only; this lets `a if a > b else b` vectorise."""
    return kernel(function, finite=True)


def inner_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `finite_kernel`, for a part of a loop that allocates nothing. It is inlined, and counts no references."""
    return kernel(function, finite=True, _nrt=False, forceinline=True)


def launch(function: Callable[..., Any], jobs: int, *arguments: Any) -> None:
    """Call `function(first, last, *arguments)` on ranges that cover `jobs`. Outputs must be contiguous.

    It runs on PyTorch's own OpenMP threads. Those spin for milliseconds after each operation, so a second pool,
    Numba's or Python's, would find the cores taken.
    """
    arrays = [a.detach().contiguous().numpy() if isinstance(a, Tensor) else a for a in arguments]
    threads = max(1, min(torch.get_num_threads(), jobs))
    ranges = iter(list(pairwise(jobs * thread // threads for thread in range(threads + 1))))
    errors: list[BaseException] = []

    def work(_: object = None) -> None:
        try:
            for first, last in ranges:
                function(first, last, *arrays)
        except BaseException as error:  # it cannot pass through C
            errors.append(error)

    if threads == 1:
        work()
    elif os.getpid() == FIRST_PROCESS and (parallel := _openmp()):
        parallel(_TASK(work), None, torch.get_num_threads(), 0)  # a smaller team would end the idle threads
    else:
        with ThreadPoolExecutor(threads) as pool:
            pool.map(work, range(threads))
    if errors:
        raise errors[0]


@cache
def _openmp() -> Any:
    """`GOMP_parallel` of the runtime that PyTorch has loaded, or None."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
    except OSError:
        return None
