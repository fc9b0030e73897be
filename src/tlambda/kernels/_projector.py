"""Any set's projection, for other people's compiled loops."""

import math
from typing import Any, NamedTuple

import numpy as np

from tlambda._types import Array, DType, Shape
from tlambda.kernels._address import Bound, call
from tlambda.kernels._jit import by_type, helper, kernel


class Projector(NamedTuple):
    """What a set's `projector` returns. Its fields are private."""

    handle: int
    shape: Array
    staging: Array  # for x and out, where they cannot be passed as they are

    def __reduce__(self) -> Any:
        raise TypeError(
            "a projector holds this process's plans: pickle or copy a set such as Affine instead"
        )

    def __repr__(self) -> str:
        return f"<projector for {self.staging.shape[1]} entries of {self.staging.dtype}>"


class _Owning:
    """Lets an array keep something alive, as kernels take nothing but arrays and numbers."""

    def __init__(self, array: Array, kept: object) -> None:
        self.__array_interface__, self._kept = array.__array_interface__, (array, kept)


def new_projector(bound: Bound, shape: Shape, dtype: DType) -> Projector:
    staging = np.asarray(_Owning(np.empty((2, math.prod(shape)), dtype), bound))
    return Projector(bound.handle, np.array(shape, np.int64), staging)


def _has_dtype(point: Array, staging: Array) -> bool:
    return point.dtype == staging.dtype


@by_type(_has_dtype)
def _compiled_has_dtype(point: Any, staging: Any) -> Any:
    answer = point.dtype == staging.dtype
    return lambda point, staging: answer


def _is_contiguous(point: Array) -> bool:
    return point.flags.c_contiguous


@by_type(_is_contiguous)
def _compiled_is_contiguous(point: Any) -> Any:
    answer = point.layout == "C"
    return lambda point: answer


@helper
def _fits(point: Array, shape: Array, size: int) -> bool:
    """Flat on either side will do."""
    is_right = point.size == size
    if point.ndim > 1 and shape.size > 1:
        is_right &= point.ndim == shape.size
        for axis, length in enumerate(point.shape):
            is_right = is_right and length == shape[axis]
    return is_right


@kernel
def project(projector: Projector, x: Array, out: Array) -> None:
    """Write the projection of `x` to `out`, which may be `x`.

    `projector` comes from a set's `projector(shape, dtype)`, and serves one thread at a time. The
    arrays have that dtype, and that shape or are flat. Code that calls this is compiled once for
    all sets.
    """
    handle, shape, staging = projector
    if not (_has_dtype(x, staging) and _has_dtype(out, staging)):
        raise TypeError("x and out must have the dtype that the projector was made for")
    if not (_fits(x, shape, staging.shape[1]) and _fits(out, shape, staging.shape[1])):
        raise ValueError("x and out must have the shape or size that the projector was made for")
    bytes_apart = abs(np.intp(x.ctypes.data) - np.intp(out.ctypes.data))
    if _is_contiguous(x) and _is_contiguous(out) and bytes_apart >= x.size * x.itemsize:
        call(handle, (x, out))
        return
    for i, index in enumerate(np.ndindex(x.shape)):
        staging[0, i] = x[index]
    call(handle, (staging[0], staging[1]))
    for i, index in enumerate(np.ndindex(out.shape)):
        out[index] = staging[1, i]


@kernel
def project_fourier(projector: Projector, x: Array, out: Array) -> None:
    """Another name for `project`."""
    project(projector, x, out)
