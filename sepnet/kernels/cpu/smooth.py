"""Smooth functions of sixteen floats, for the backward passes. Numba's own would be called for one at a time."""

from typing import Any

from numpy import float32

from sepnet.kernels.cpu.lanes import spread, within
from sepnet.kernels.cpu.launch import inner_kernel

SATURATED = 4.9718  # where the approximant reaches one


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
    """Of sigmoid(x / width): e / (1 + e)^2 / width, where e = exp(x / width) is a short series squared five times."""
    one = spread(float32(1))
    t = within(x * spread(float32(1 / 32) / width), spread(float32(-0.9)), spread(float32(0.9)))
    e = one + t * (one + t * (spread(float32(1 / 2)) + t * (spread(float32(1 / 6)) + t * spread(float32(1 / 24)))))
    for _ in range(5):
        e = e * e
    return e / ((one + e) * (one + e) * spread(width))
