"""A released import path."""

from sepnet.kernels.lbfgs import ARMIJO, BACKTRACK, HISTORY, minimise

__all__ = ["ARMIJO", "BACKTRACK", "HISTORY", "minimise"]
