"""Trust a kernel only as far as it proves itself: on a small input before its first use, and at every launch."""

import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from sepnet.kernels.backend import use_backend
from sepnet.validation.errors import SepnetError

_TOLERANCE = 2e-3
_verdicts: dict[tuple[str, torch.device], bool] = {}


class Guarded:
    """The functions of a module in `sepnet.kernels.cuda`. Each returns None where its kernel cannot run."""

    def __init__(self, name: str, device: torch.device) -> None:
        self.key = name, device

    def __getattr__(self, function: str) -> Callable[..., Any]:
        def guarded(*arguments: Any) -> Any:
            try:
                return getattr(_module(self.key[0]), function)(*arguments)
            except (torch.OutOfMemoryError, SepnetError):
                raise
            except Exception as error:  # no C compiler, too little shared memory, an old driver
                return _distrust(self.key, error)

        return guarded


def trusted(name: str, like: Tensor) -> Guarded | None:
    """The kernels of that name for the device of `like`, unless they have failed there."""
    key = name, like.device
    if type(like).__name__ == "FakeTensor":  # it has no values to check
        return Guarded(*key)
    if key not in _verdicts:
        _verdicts[key] = True  # for the probe itself
        try:
            _probe(*key)
        except torch.OutOfMemoryError:
            del _verdicts[key]
            raise
        except Exception as error:
            _distrust(key, error)
    return Guarded(*key) if _verdicts[key] else None


def _module(name: str) -> Any:
    return import_module(f"sepnet.kernels.cuda.{name}")


def _probe(name: str, device: torch.device) -> None:
    """A module's `probe(rand)` runs its loop on what `rand(*shape)` gives."""
    results = []
    for backend in ("plain", "triton"):
        generator = torch.Generator().manual_seed(0)

        def rand(*shape: int, generator: torch.Generator = generator) -> Tensor:
            return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)

        with use_backend(backend), torch.inference_mode(False), torch.enable_grad():
            results.append(_module(name).probe(rand))
    torch.testing.assert_close(*results, atol=_TOLERANCE, rtol=_TOLERANCE, msg="it disagrees with the plain form")


def _distrust(key: tuple[str, torch.device], error: Exception) -> None:
    if _verdicts.get(key, True):
        cause = next(iter(str(error).strip().splitlines()), "")[:200]
        warnings.warn(
            f"the {key[0]} kernel is not used on {key[1]} ({type(error).__name__}: {cause}); the plain form runs",
            RuntimeWarning,
            stacklevel=2,
        )
    _verdicts[key] = False
