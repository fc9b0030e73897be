"""Bit operations of the processor, with a plain form for NUMBA_DISABLE_JIT=1."""

from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from tlambda.kernels._jit import by_type


def trailing_zeros(bits: Any) -> int:
    """The position of the lowest set bit, of which there must be one."""
    return (int(bits) & -int(bits)).bit_length() - 1


@intrinsic
def _count(_: Any, bits: Any) -> Any:
    return bits(bits), lambda context, builder, _, given: builder.cttz(given[0], ir.IntType(1)(0))


@by_type(trailing_zeros)
def _trailing_zeros(bits: Any) -> Any:
    return lambda bits: _count(bits)
