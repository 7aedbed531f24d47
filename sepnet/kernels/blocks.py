"""How much to work on at once."""

from torch import Tensor

# Elements: what fits a CPU's cache, or what keeps an accelerator busy.
_CPU_BLOCK = 1 << 19
_ACCELERATOR_BLOCK = 1 << 25


def items_at_once(size: int, like: Tensor) -> int:
    """How many items of `size` elements make a block on the device of `like`.

    On a CPU, one pass over a large tensor costs more in fresh pages and cache misses than in arithmetic.
    """
    return max(1, (_CPU_BLOCK if like.device.type == "cpu" else _ACCELERATOR_BLOCK) // size)
