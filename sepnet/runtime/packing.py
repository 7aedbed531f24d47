"""Linear layers for a few rows at a time, where a CPU would spend most of its time on rearranging the weights."""

import platform
from copy import deepcopy
from typing import TypeVar

import torch
from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)
_ROWS = 32  # for which the weights are laid out


class _PackedLinear(nn.Module):
    """By the operators that `torch.compile` uses for frozen weights."""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        self.weight, self.bias, self.out_features = layer.weight, layer.bias, layer.out_features
        self.packed = torch.ops.mkldnn._reorder_linear_weight(layer.weight.detach(), _ROWS)

    def forward(self, rows: Tensor) -> Tensor:
        return torch.ops.mkldnn._linear_pointwise(rows, self.packed, self.bias, "none", [], "")


def frozen_copy(module: Module) -> Module:
    """A copy for inference, whose weights are packed once where PyTorch can do that."""
    copy = deepcopy(module).requires_grad_(False)
    if platform.machine() not in ("x86_64", "AMD64") or not hasattr(torch.ops.mkldnn, "_reorder_linear_weight"):
        return copy
    for parent in list(copy.modules()):
        for name, layer in parent.named_children():
            if type(layer) is nn.Linear and layer.weight.is_cpu and layer.weight.dtype == torch.float32:
                setattr(parent, name, _PackedLinear(layer))
    return copy
