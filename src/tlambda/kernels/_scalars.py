"""Scalar operations whose code depends on the type, so that one kernel serves every dtype."""

from typing import Any

import numpy as np
from numba import types

from tlambda.kernels._jit import by_type, helper


def inner(a: Any, b: Any) -> float:
    """Re(conj(a)·b) in double precision."""
    return float((complex(a).conjugate() * complex(b)).real)


@by_type(inner)
def _inner(a: Any, b: Any) -> Any:
    def of_reals(a: Any, b: Any) -> Any:
        return np.float64(a) * np.float64(b)

    def of_complex(a: Any, b: Any) -> Any:
        return np.float64(a.real) * np.float64(b.real) + np.float64(a.imag) * np.float64(b.imag)

    return of_complex if isinstance(a, types.Complex) else of_reals


def like(array: Any, value: float) -> Any:
    """A real `value` in the precision of `array`; a bare float would widen float32 loops."""
    return array.real.dtype.type(value)


@by_type(like)
def _like(array: Any, value: Any) -> Any:
    def single(array: Any, value: Any) -> Any:
        return np.float32(value)

    def double(array: Any, value: Any) -> Any:
        return np.float64(value)

    return single if array.dtype in (types.float32, types.complex64) else double


def narrowed(array: Any, value: Any) -> Any:
    """`value` in the dtype of `array`."""
    return array.dtype.type(value)


@by_type(narrowed)
def _narrowed(array: Any, value: Any) -> Any:
    cast = np.dtype(str(array.dtype)).type
    return lambda array, value: cast(value)


def is_complex(array: Any) -> bool:
    return bool(np.iscomplexobj(array))


@by_type(is_complex)
def _is_complex(array: Any) -> Any:
    answer = isinstance(array.dtype, types.Complex)
    return lambda array: answer


def part_for(array: Any, value: Any) -> Any:
    """`value`, or its real part if `array` is real."""
    return value if np.iscomplexobj(array) else value.real


@by_type(part_for)
def _part_for(array: Any, value: Any) -> Any:
    if isinstance(array.dtype, types.Complex):
        return lambda array, value: value
    return lambda array, value: value.real


@helper
def squared_norm(vector: Any, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += inner(vector[i], vector[i])
    return total
