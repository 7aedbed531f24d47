"""Hot loops in a plain PyTorch form and in fused forms, and the choice between them."""

from sepnet.kernels.backend import use_backend

__all__ = ["use_backend"]
