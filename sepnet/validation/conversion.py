"""Take the arrays and numbers that a Python user would pass."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from sepnet.validation.errors import SepnetError, require

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def as_tensor(name: str, values: Any) -> Tensor:
    """From a tensor, a list, or a NumPy array of any byte order and stride."""
    if isinstance(values, Tensor):
        return values
    try:
        if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            return torch.stack(list(values))
        array = np.asarray(values)
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise SepnetError(f"{name} must be an array of numbers, not this {type(values).__name__}") from error


def as_floats(name: str, values: Any) -> Tensor:
    """As `as_tensor`; whole numbers and booleans become doubles, and half precision becomes single."""
    tensor = as_tensor(name, values)
    if tensor.is_complex():
        raise SepnetError(f"{name} must hold real numbers, not {tensor.dtype}")
    if not tensor.is_floating_point():
        return tensor.double()
    return tensor.float() if tensor.element_size() < 4 else tensor


def as_audio(name: str, values: Any) -> Tensor:
    """Floats as (channel, time), also from (time,)."""
    audio = as_tensor(name, values)
    require(audio.ndim in (1, 2), f"{name} must be (channel, time) or (time,), not of shape {tuple(audio.shape)}")
    require(audio.is_floating_point(), f"{name} must hold floats, not {audio.dtype}; divide 16-bit PCM by 32768")
    return torch.atleast_2d(audio)


def as_plain(value: Any, keep_tensors: bool = False) -> Any:
    """Settings as Python's own numbers, text, lists and dicts, from NumPy's, PyTorch's and Hydra's."""
    if keep_tensors and isinstance(value, Tensor) and value.ndim:
        return value
    if isinstance(value, np.generic | np.ndarray | Tensor):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {as_plain(key): as_plain(item, keep_tensors) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        items = [as_plain(item, keep_tensors) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    return value


def as_rate(sample_rate: Any) -> int:
    """A whole number of Hz, also from 16000.0 or a NumPy scalar."""
    rate = as_plain(sample_rate)
    if isinstance(rate, bool) or not isinstance(rate, int | float) or not rate >= 1 or rate % 1 != 0:
        raise SepnetError(f"sample_rate must be a whole number from 1 up, not {sample_rate!r}")
    return int(rate)


def plain_settings(constructor: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a constructor that takes no tensors: pass every argument through `as_plain`."""

    @functools.wraps(constructor)
    def converted(module: Any, *args: Any, **kwargs: Any) -> Result:
        if "settings" in vars(module):  # a model records its arguments before this
            vars(module)["settings"] = as_plain(module.settings, keep_tensors=type(module).__init__ is not converted)
        return constructor(module, *as_plain(args), **as_plain(kwargs))

    return converted  # type: ignore[return-value]
