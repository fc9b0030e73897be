"""Calls to SciPy's BLAS and LAPACK, made ready here for a kernel to run without the GIL."""

import ctypes
import functools
from typing import Any, NamedTuple

import numpy as np
from numba.extending import get_cython_function_address

from tlambda._types import Array, DType

_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}
_IN_BLAS = ("gemv", "gemm", "syrk", "herk")


class Call(NamedTuple):
    """`words` are for `call_c`, and valid while the arguments live."""

    words: tuple[int, ...]
    arguments: list[Array]

    def run(self) -> None:
        address, *pointers = self.words
        ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(pointers))(address)(*pointers)


@functools.cache
def _address(routine: str, dtype: DType) -> int:
    library = "scipy.linalg.cython_" + ("blas" if routine in _IN_BLAS else "lapack")
    return int(get_cython_function_address(library, _PREFIXES[dtype.char] + routine))


def _by_reference(argument: Any, dtype: DType) -> Array:
    if isinstance(argument, np.ndarray):
        return argument
    kinds: dict[type, Any] = {str: "S1", int: np.intc, float: dtype}
    return np.array(argument, kinds[type(argument)])


def prepared(routine: str, dtype: DType, *arguments: Any) -> Call:
    """A call with Fortran's arguments: letters, integers, floats (cast to `dtype`) and arrays."""
    held = [_by_reference(argument, dtype) for argument in arguments]
    return Call((_address(routine, dtype), *(array.ctypes.data for array in held)), held)


def with_workspace(
    routine: str, dtype: DType, before: tuple[Any, ...], kinds: list[Any], after: tuple[Any, ...]
) -> Call:
    """A call that has, between these arguments, a work array and its length for each dtype."""
    asked = [np.zeros(1, kind) for kind in kinds]
    prepared(routine, dtype, *before, *(v for work in asked for v in (work, -1)), *after).run()
    # A length that came back in single precision may have been rounded down.
    works = [np.empty(int(1.001 * work[0].real) + 1, work.dtype) for work in asked]
    return prepared(routine, dtype, *before, *(v for w in works for v in (w, w.size)), *after)
