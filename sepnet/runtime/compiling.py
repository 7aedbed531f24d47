"""What `torch.compile`, `torch.export` and forward-mode autograd need of the models."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch.autograd import forward_ad
from torch.utils import _pytree

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def is_exporting() -> bool:
    """Under `torch.export`, no value may be read back, and no fused kernel may run."""
    if hasattr(torch.compiler, "is_exporting"):
        return torch.compiler.is_exporting()
    return torch.compiler.is_compiling() and not torch.compiler.is_dynamo_compiling()  # PyTorch 2.6, with strict=False


def in_forward_mode() -> bool:
    """Whether tensors may carry tangents, which `requires_grad` does not show and a fused kernel would drop."""
    return forward_ad._current_level >= 0


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep `torch.compile` out of a time loop or a fused kernel; it would unroll the one and cannot read the other.

    `torch.compiler.disable` as a decorator would load the compiler with every import of sepnet.
    """

    @functools.wraps(function)
    def outside(*args: Any, **kwargs: Any) -> Result:
        if torch.compiler.is_compiling() and not is_exporting():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return outside


def constant(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As `torch.compiler.assume_constant_result`, which would load the compiler with every import of sepnet."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def register_result(result: Any) -> None:
    """Let an exported model return this dataclass. `torch.export.register_dataclass` would load the exporter."""
    names = [field.name for field in dataclasses.fields(result)]
    _pytree.register_pytree_node(
        result,
        lambda value: ([getattr(value, name) for name in names], None),
        lambda values, _: result(**dict(zip(names, values, strict=True))),
        serialized_type_name=f"sepnet.{result.__name__}",
    )


def uncompiled(model: Any) -> Any:
    """The module inside `torch.compile(module)`, or any other object as it is."""
    return getattr(model, "_orig_mod", model)
