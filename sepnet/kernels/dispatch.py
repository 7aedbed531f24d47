"""Which form of a hot loop runs."""

import os
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from sepnet._moved import former_names
from sepnet.kernels.backend import requested_backend
from sepnet.kernels.cuda.trust import trusted
from sepnet.runtime.compiling import in_forward_mode, is_exporting
from sepnet.validation.errors import require

FIRST_PROCESS = os.getpid()  # to tell a fork, where OpenMP's threads are gone
_CPU_ONLY = ("clique", "few_oscillators", "pulses", "reassignment", "resonators")  # savings that a GPU does not need
_CUDA_ONLY = ("lattice",)  # on a CPU, their matrix products outweigh the calls
__getattr__ = former_names(__name__)


def fused_form(name: str, *tensors: Tensor) -> Any:
    """The module of that name in `cpu` or `cuda`, or None where the plain form must run.

    Fused forms take float32, and pass no gradient but through `operators`. A CUDA form can still decline a call, by
    returning None.
    """
    requested, device = requested_backend(), tensors[0].device.type
    if requested == "plain" or not can_be_fused(*tensors):
        return None
    needs_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    if requested == "triton" or device == "cuda":
        require(requested != "triton" or _has_triton(), "backend=triton needs Triton: pip install triton")
        is_able = _has_triton() and name not in _CPU_ONLY and not needs_gradient
        return trusted(name, tensors[0]) if is_able else None
    is_able = device == "cpu" and name not in _CUDA_ONLY and not needs_gradient
    return import_module(f"sepnet.kernels.cpu.{name}") if is_able else None


def can_be_fused(*tensors: Tensor) -> bool:
    if is_exporting() or in_forward_mode() or any(t.is_floating_point() and t.dtype != torch.float32 for t in tensors):
        return False
    return not any(map(torch._C._functorch.is_functorch_wrapped_tensor, tensors))  # as under vmap; they have no memory


def copies(*tensors: Tensor) -> list[Tensor]:
    """For a kernel to update in place."""
    return [tensor.detach().clone(memory_format=torch.contiguous_format) for tensor in tensors]


@cache
def _has_triton() -> bool:
    return find_spec("triton") is not None
