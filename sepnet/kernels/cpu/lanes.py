"""Sixteen floats as one value in a Numba kernel, with +, -, * and /.

Numba vectorises a long loop, but keeps no vector in a register from one step of a recursion to the next.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
intrinsic: Any = extending.intrinsic  # its type hints keep the first argument, which callers do not give


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The floats from that index on, of a flat float32 array."""
    return Lanes()(array, types.intp), lambda c, b, s, a: b.load(_address(c, b, s, a), align=4)


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, Lanes()), emit


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """One float in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return Lanes()(types.float32), emit


@intrinsic
def within(typing: Any, value: Any, low: Any, high: Any) -> Any:
    """Each lane clamped."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, low, high = arguments
        value = builder.select(builder.fcmp_ordered("<", value, high), value, high)
        return builder.select(builder.fcmp_ordered(">", value, low), value, low)

    return Lanes()(Lanes(), Lanes(), Lanes()), emit


@intrinsic
def positive(typing: Any, value: Any) -> Any:
    """A bit for each lane, set where it is above zero."""
    return types.uint16(Lanes()), lambda c, b, s, a: b.bitcast(
        b.fcmp_ordered(">", a[0], _VECTOR(None)), ir.IntType(LANES)
    )


@intrinsic
def trailing_zeros(typing: Any, bits: Any) -> Any:
    """The index of the lowest bit that is set, such as the first lane that `positive` found."""
    return bits(bits), lambda c, builder, s, a: builder.cttz(a[0], ir.IntType(1)(0))


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        return left(left, right), lambda c, builder, s, a: getattr(builder, instruction)(*a, flags=["contract"])

    @overload(symbol)
    def for_lanes(left: Any, right: Any) -> Any:
        def both(left: Any, right: Any) -> Any:
            return apply(left, right)

        return both if isinstance(left, Lanes) and isinstance(right, Lanes) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
