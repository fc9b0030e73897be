"""Type aliases and dtype arithmetic shared by every layer."""

import functools
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = tuple[int, ...]


@functools.cache
def real_dtype(dtype: DType) -> DType:
    return np.dtype(dtype.char.lower())


@functools.cache
def complex_dtype(dtype: DType) -> DType:
    return np.dtype(dtype.char.upper())


@functools.cache
def single_dtype(dtype: DType) -> DType:
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)


def is_single(dtype: DType) -> bool:
    return dtype.char in "fF"


def as_reals(array: Array) -> Array:
    """View a contiguous array as reals: kernels with real coefficients then serve both kinds."""
    return array.view(real_dtype(array.dtype)) if array.dtype.kind == "c" else array


def read_only(array: Array) -> Array:
    """A view for a kernel that gets callers' arrays, which would otherwise compile twice."""
    view = array.view()
    view.flags.writeable = False
    return view


@functools.cache
def default_rtol(dtype: DType) -> float:
    """The tightest relative change that rounding in the transforms reliably allows."""
    return 2e-6 if is_single(dtype) else 1e-12
