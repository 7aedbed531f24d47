"""The fused neuron layers as PyTorch operators, so that autograd, fake tensors and `torch.compile` know them.

An operator's last argument is its route, `cpu` or `cuda`: the package whose kernel does the work.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from sepnet.kernels.cuda.trust import Guarded
from sepnet.kernels.dispatch import can_be_fused, fused_form
from sepnet.runtime.compiling import constant, is_exporting

_LIBRARY = torch.library.Library("sepnet", "DEF")


class Declined(Exception):
    """A CUDA kernel could not run, and has said why. The plain form takes over."""


def define(schema: str, module: str, function: str, fake: Callable[..., Any]) -> Any:
    """The operator that calls that function of the module on its route; `fake` gives the shapes of its results."""
    name = schema.partition("(")[0]

    def run(*arguments: Any) -> Any:
        *given, route = arguments
        is_cpu = route == "cpu"
        kernels = import_module(f"sepnet.kernels.cpu.{module}") if is_cpu else Guarded(module, given[0].device)
        result = getattr(kernels, function)(*given)
        if result is None:
            raise Declined(f"the {module} kernel cannot run on {given[0].device}; set SEPNET_BACKEND=plain")
        return result

    _LIBRARY.define(schema)
    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"sepnet::{name}", fake, lib=_LIBRARY)
    return getattr(torch.ops.sepnet, name).default


def differentiate(operator: Any, backward: Any, plain: Callable[..., Sequence[Tensor]], wanted: Sequence[int]) -> None:
    """Give `operator` its gradient. Only its arguments are kept, and the kernel recomputes what lay between.

    Args:
        backward: takes the gradients of all results and then the arguments, and returns those of the `wanted` ones.
        plain: the operator in PyTorch, less its route, for a gradient that is to be differentiated again, or whose
            kernel fails.
    """

    def remember(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        ctx.others = {index: value for index, value in enumerate(inputs) if not isinstance(value, Tensor)}
        ctx.save_for_backward(*(value if isinstance(value, Tensor) else None for value in inputs))

    def gradients(ctx: Any, *by_results: Tensor) -> tuple[Tensor | None, ...]:
        arguments = [ctx.others.get(index, value) for index, value in enumerate(ctx.saved_tensors)]
        found = None
        if not torch.is_grad_enabled():
            with suppress(Declined):
                found = backward(*by_results, *arguments)
        if found is None:
            found = _through_plain_form(plain, arguments[:-1], wanted, by_results)
        by_index = dict(zip(wanted, found, strict=True))
        return tuple(by_index.get(index) for index in range(len(arguments)))

    torch.library.register_autograd(operator, gradients, setup_context=remember, lib=_LIBRARY)


def _through_plain_form(
    plain: Callable[..., Sequence[Tensor]], arguments: list[Any], wanted: Sequence[int], by_results: Sequence[Tensor]
) -> Sequence[Tensor | None]:
    is_differentiated = torch.is_grad_enabled()
    with torch.enable_grad():
        for index in wanted:  # a node of its own, or an argument that was made from another would count twice
            arguments[index] = arguments[index].clone().requires_grad_()
        pairs = [pair for pair in zip(plain(*arguments), by_results, strict=True) if pair[0].requires_grad]
    (results, weights), inputs = zip(*pairs, strict=True), [arguments[index] for index in wanted]
    return torch.autograd.grad(results, inputs, weights, create_graph=is_differentiated, allow_unused=True)


def route_for(module: str, *tensors: Tensor) -> str:
    """`cpu` or `cuda`, or nothing where the plain form must run."""
    if torch.compiler.is_compiling():
        is_able = not is_exporting() and all(tensor.dtype == torch.float32 for tensor in tensors)
        return _route_on(module, tensors[0].device) if is_able else ""
    return _route_of(fused_form(module, tensors[0].detach())) if can_be_fused(*tensors) else ""


@constant
def _route_on(module: str, device: torch.device) -> str:
    return _route_of(fused_form(module, torch.empty(0, dtype=torch.float32, device=device)))


def _route_of(kernels: Any) -> str:
    return "" if kernels is None else "cuda" if isinstance(kernels, Guarded) else "cpu"
