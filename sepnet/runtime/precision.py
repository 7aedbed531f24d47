"""Keep signal processing out of autocast. Half precision has no FFT, and too few digits for a recursion."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_HALF = (torch.float16, torch.bfloat16)


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` with autocast off, and with any half-precision arguments as float32."""

    @functools.wraps(function)
    def guarded(*args: Any, **kwargs: Any) -> Result:
        args, kwargs = tuple(map(_widened, args)), {name: _widened(value) for name, value in kwargs.items()}
        device = next((value.device.type for value in (*args, *kwargs.values()) if isinstance(value, Tensor)), "cpu")
        if device not in ("cpu", "cuda", "mps", "xpu") or not torch.is_autocast_enabled(device):
            return function(*args, **kwargs)
        with torch.autocast(device, enabled=False):
            return function(*args, **kwargs)

    return guarded


def _widened(value: Any) -> Any:
    return value.float() if isinstance(value, Tensor) and value.dtype in _HALF else value
