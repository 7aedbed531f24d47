"""The checks that every score makes of its signals."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from sepnet.frontend.level import is_silent
from sepnet.runtime.precision import full_precision
from sepnet.validation import limits
from sepnet.validation.conversion import as_floats, as_rate, as_tensor
from sepnet.validation.errors import SepnetError, require

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_FEW = 8  # a last axis so short, after a long one, holds channels
_FAINT = 1e-6  # of the loudest power; dither and rounding lie under it
_SIGNALS = ("estimate", "reference", "mixture", "estimates", "references")


def takes_signals(score: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Give a score its signals as floating tensors of one length and type, and its rate as a whole number."""
    names = list(inspect.signature(score).parameters)
    score = full_precision(score)

    @functools.wraps(score)
    def checked(*args: Any, **kwargs: Any) -> Result:
        given = dict(zip(names, args, strict=False))
        if len(given) < len(args) or given.keys() & kwargs.keys():
            return score(*args, **kwargs)  # raises Python's own message
        given |= kwargs
        signals = {name: _as_sound(name, given[name]) for name in _SIGNALS if given.get(name) is not None}
        shapes = ", ".join(f"{name} is {tuple(signal.shape)}" for name, signal in signals.items())
        lengths = [signal.shape[-1] if signal.ndim else 0 for signal in signals.values()]
        is_column = any(
            signal.ndim > 1 and signal.shape[-1] <= _FEW and signal.shape[-2] > limits.CHANNELS
            for signal in signals.values()
        )
        require(all(lengths) and not is_column, f"the last axis must be time; {shapes}")
        require(min(lengths, default=1) == max(lengths, default=1), f"the signals differ in length: {shapes}")
        dtype = functools.reduce(torch.promote_types, [signal.dtype for signal in signals.values()], torch.float32)
        given |= {name: signal.to(dtype) for name, signal in signals.items()}
        if "sample_rate" in given:
            given["sample_rate"] = as_rate(given["sample_rate"])
        return score(**given)  # type: ignore[call-arg]

    return checked


def is_faint(signals: Tensor) -> Tensor:
    """Whether each is silent, or 60 dB under the loudest of them: (..., which, time) -> (..., which)."""
    power = signals.double().var(-1, correction=0)
    return is_silent(signals) | (power < _FAINT * power.amax(-1, keepdim=True))


def _as_sound(name: str, values: Any) -> Tensor:
    """Whole numbers of 16 or 32 bits are PCM."""
    signal = as_tensor(name, values)
    is_pcm = signal.dtype in (torch.int16, torch.int32)
    return signal.double() / -torch.iinfo(signal.dtype).min if is_pcm else as_floats(name, signal)


def one_channel(name: str, signal: Tensor) -> Tensor:
    if signal.numel() != signal.shape[-1]:
        raise SepnetError(f"{name} must be one channel, (time,), not {tuple(signal.shape)}; `score` takes several")
    return signal.detach().cpu().flatten()
