"""Bit operations of the processor, with a plain form for NUMBA_DISABLE_JIT=1."""

from typing import Any

from numba.cpython.unsafe import numbers

from tlambda.kernels._jit import by_type


def trailing_zeros(bits: Any) -> int:
    """The position of the lowest set bit, of which there must be one."""
    return (int(bits) & -int(bits)).bit_length() - 1


@by_type(trailing_zeros)
def _trailing_zeros(bits: Any) -> Any:
    return lambda bits: numbers.trailing_zeros(bits)
