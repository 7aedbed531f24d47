"""Trust a kernel only as far as it proves itself: before its first use at each size, and at every launch.

Triton builds a kernel anew for each block size, so a proof on a small layer says little of a large one. A module's
`sizes(function, *arguments)` gives what decides its blocks, and its `probe(rand, *sizes)` runs a few steps at those
sizes, forward and backward, on what `rand(*shape)` gives.
"""

import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from sepnet.kernels.backend import use_backend
from sepnet.validation.errors import SepnetError

_TOLERANCE = 2e-3
_OUTLIERS = 1e-3  # the share of the values that may differ by more, since rounding can move a spike by a step
_verdicts: dict[tuple, bool] = {}  # by kernel and device, and then by sizes
_judging = threading.Lock()  # other threads wait for the verdict
_this_thread = threading.local()


class Guarded:
    """The functions of a module in `sepnet.kernels.cuda`. Each returns None where its kernel cannot run."""

    def __init__(self, name: str, device: torch.device) -> None:
        self.key = name, device

    def __getattr__(self, function: str) -> Callable[..., Any]:
        def guarded(*arguments: Any) -> Any:
            if getattr(_this_thread, "is_probing", False):
                return getattr(_module(self.key[0]), function)(*arguments)
            try:
                is_proved = self._is_proved(function, arguments)
                return getattr(_module(self.key[0]), function)(*arguments) if is_proved else None
            except (torch.OutOfMemoryError, SepnetError):
                raise
            except Exception as error:  # no C compiler, too little shared memory, an old driver
                return _distrust(self.key, error)

        return guarded

    def _is_proved(self, function: str, arguments: tuple) -> bool:
        # Fake tensors have no values to check, and a backward pass was proved with its forward pass.
        if function == "backward" or any(type(leaf).__name__ == "FakeTensor" for leaf in tree_leaves(arguments)):
            return _verdicts.get(self.key, True)
        sizes = _module(self.key[0]).sizes(function, *arguments)
        with _judging:
            if self.key not in _verdicts and (*self.key, sizes) not in _verdicts:
                try:
                    # A new thread has none of the caller's modes, such as no_grad, autocast or an operator's own.
                    with ThreadPoolExecutor(1) as thread:
                        thread.submit(_probe, *self.key, sizes).result()
                    _verdicts[*self.key, sizes] = True
                except torch.OutOfMemoryError:
                    raise
                except Exception as error:
                    _distrust(self.key, error)
            return _verdicts.get(self.key, True)


def trusted(name: str, like: Tensor) -> Guarded | None:
    """The kernels of that name for the device of `like`, unless they have failed there."""
    return Guarded(name, like.device) if _verdicts.get((name, like.device), True) else None


def _module(name: str) -> Any:
    return import_module(f"sepnet.kernels.cuda.{name}")


def _probe(name: str, device: torch.device, sizes: tuple) -> None:
    _this_thread.is_probing, results = True, []
    for backend in ("plain", "triton"):
        generator = torch.Generator().manual_seed(0)

        def rand(*shape: int, generator: torch.Generator = generator) -> Tensor:
            return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)

        # Autograd's own thread for the device may be the caller, which is waiting.
        with use_backend(backend), torch.autograd.set_multithreading_enabled(False):
            results.append([leaf for leaf in tree_leaves(_module(name).probe(rand, *sizes)) if torch.is_tensor(leaf)])
    for plain, fused in zip(*results, strict=True):
        if (~torch.isclose(fused, plain, _TOLERANCE, _TOLERANCE)).sum() > _OUTLIERS * plain.numel():
            raise ArithmeticError(f"it disagrees with the plain form at the sizes {sizes}")


def _distrust(key: tuple[str, torch.device], error: Exception) -> None:
    was_trusted, _verdicts[key] = _verdicts.get(key, True), False
    if was_trusted:
        cause = next(iter(str(error).strip().splitlines()), "")[:200]
        warnings.warn(
            f"the {key[0]} kernel is not used on {key[1]} ({type(error).__name__}: {cause}); the plain form runs",
            RuntimeWarning,
            stacklevel=2,
        )
