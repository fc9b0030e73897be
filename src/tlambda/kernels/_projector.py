"""Any set's projection, for other people's compiled loops."""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from tlambda._types import Array, DType
from tlambda.kernels._address import Bound, call
from tlambda.kernels._jit import by_type, kernel


class Projector(NamedTuple):
    """What a set's `projector` returns. Its fields are private."""

    handle: int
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


def new_projector(bound: Bound, size: int, dtype: DType) -> Projector:
    return Projector(bound.handle, np.asarray(_Owning(np.empty((2, size), dtype), bound)))


def _is_like(point: Array, staging: Array) -> bool:
    return point.dtype == staging.dtype and point.flags.c_contiguous


@by_type(_is_like)
def _compiled_is_like(point: Any, staging: Any) -> Any:
    answer = isinstance(point, types.Array) and (point.dtype, point.layout) == (staging.dtype, "C")
    return lambda point, staging: answer


@kernel
def project(projector: Projector, x: Array, out: Array) -> None:
    """Write the projection of `x` to `out`, which may be `x`.

    `projector` comes from a set's `projector(shape, dtype)`, and serves one thread at a time. The
    arrays have that dtype, and that shape or are flat. Code that calls this is compiled once for
    all sets.
    """
    handle, staging = projector
    if x.size != staging.shape[1] or out.size != staging.shape[1]:
        raise ValueError("x and out must have the size that the projector was made for")
    bytes_apart = abs(np.intp(x.ctypes.data) - np.intp(out.ctypes.data))
    if _is_like(x, staging) and _is_like(out, staging) and bytes_apart >= x.size * x.itemsize:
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
