"""Smooth functions of sixteen floats, for the backward passes. Numba's own would be called for one at a time."""

from typing import Any

from numpy import float32

from sepnet.kernels.cpu.lanes import spread, within
from sepnet.kernels.cpu.launch import inner_kernel

SATURATED = 4.9718  # where the approximant reaches one
_FLAT = 8.0  # the u from which the sigmoid's slope is held, short of slow denormals in its products


@inner_kernel
def tanh(u: Any) -> Any:
    """Lambert's continued fraction, cut after seven terms; it is within 1e-4."""
    u = within(u, spread(float32(-SATURATED)), spread(float32(SATURATED)))
    v = u * u
    above = spread(float32(135135)) + v * (spread(float32(17325)) + v * (spread(float32(378)) + v))
    below = spread(float32(62370)) + v * (spread(float32(3150)) + v * spread(float32(28)))
    return u * above / (spread(float32(135135)) + v * below)


@inner_kernel
def sigmoid_slope(x: Any, width: float32) -> Any:
    """Of sigmoid(x / width): 1 / (4 width cosh^2 2u) at u = x / (4 width). It errs by under 1e-6 of its peak."""
    one = spread(float32(1))
    v = within(x * x * spread(float32(1 / 16) / (width * width)), spread(float32(0)), spread(float32(_FLAT**2)))
    tail = spread(float32(1 / 24)) + v * (spread(float32(1 / 720)) + v * spread(float32(1 / 40320)))
    cosh = one + v * (spread(float32(1 / 2)) + v * tail)
    doubled = cosh * (cosh + cosh) - one  # cosh 2u
    return spread(float32(0.25) / width) / (doubled * doubled)
