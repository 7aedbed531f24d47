"""A released import path."""

from sepnet.kernels.coincidence import Coincidence

__all__ = ["Coincidence"]
