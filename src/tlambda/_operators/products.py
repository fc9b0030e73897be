"""Products with anything that `Matrix` takes."""

import functools
import os
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from tlambda import _scaling
from tlambda._types import Array, DType, real_dtype

_UNEVEN_ROWS = 1e3

# A caller's operator may keep buffers, as PyLops's FFTW operator does, and two operators may share
# a factor that does. So one lock serves them all. It is re-entrant, as one may wrap a `Matrix`.
_one_at_a_time = threading.RLock()


def _renew_lock() -> None:
    global _one_at_a_time
    _one_at_a_time = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def _called(product: Callable[[Array], Array], vector: Array, dtype: DType) -> Array:
    # Copies both ways: the operator may change or keep its argument, and reuse its result.
    with _one_at_a_time:
        return np.array(product(vector.astype(dtype))).reshape(-1)


class Products:
    """A complex operator may be linear only over the reals, as a real FFT or `conj` is.

    Its adjoint then holds for the real inner product alone, which is all that LSQR and conjugate
    gradients use. A Gram matrix or a complex multiple of a column means nothing for it.
    """

    def __init__(self, matrix: Any, dtype: DType) -> None:
        self.matrix, self.dtype = matrix, dtype
        self.is_operator = hasattr(matrix, "matvec")
        self._transpose = None if self.is_operator else matrix.T

    def forward(self, x: Array) -> Array:
        if not self.is_operator:
            return self.matrix @ x
        return self._apply(self.matrix.matvec, x, self._real_sides[0])

    def adjoint(self, b: Array) -> Array:
        if not self.is_operator:
            return (self._transpose @ b.conj()).conj()
        try:
            return self._apply(self.matrix.rmatvec, b, self._real_sides[1])
        except NotImplementedError:
            raise TypeError("M is a linear operator without an adjoint: give it rmatvec") from None

    def _apply(self, product: Callable[[Array], Array], vector: Array, takes_reals: bool) -> Array:
        dtype = np.promote_types(vector.dtype, self.dtype)
        if takes_reals:  # No product has an imaginary part on this side, so its adjoint sees none.
            return _called(product, vector.real, real_dtype(dtype)).astype(dtype, copy=False)
        if vector.dtype.kind == "c" and self.dtype.kind != "c":  # It may drop imaginary parts.
            real, imag = (self._apply(product, part, False) for part in (vector.real, vector.imag))
            return real + 1j * imag
        result = _called(product, vector, dtype)
        if result.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(
                f"M declares dtype {self.dtype} but returned complex values; "
                "give it a complex dtype if its signals or its measurements are complex"
            )
        return result

    @functools.cached_property
    def _real_sides(self) -> tuple[bool, bool]:
        """Whether a complex operator's signals, and its measurements, are in fact real.

        By trial: PyLops says only that one side may be, and SciPy says nothing.
        """
        if self.dtype.kind != "c":
            return False, False
        probe = np.full(self.matrix.shape[1], 1 + 1j)
        with _one_at_a_time, warnings.catch_warnings(action="ignore"):
            try:
                image, refuses_complex = _called(self.matrix.matvec, probe, self.dtype), False
            except TypeError:
                image = _called(self.matrix.matvec, probe.real, real_dtype(self.dtype))
                refuses_complex = True
            try:
                signal = _called(self.matrix.rmatvec, image, image.dtype)
            except NotImplementedError:
                signal = probe
        return refuses_complex or signal.dtype.kind != "c", image.dtype.kind != "c"

    @functools.cached_property
    def row_weights(self) -> Array | None:
        """Powers of two that even out the rows, or None if they are even, or not known.

        Even rows are left alone so that data which no signal fits gets the ordinary least-squares
        treatment, not a weighted one.
        """
        if self.is_operator:
            return None
        peaks = abs(self.matrix).max(axis=1)
        peaks = (peaks if isinstance(peaks, np.ndarray) else peaks.toarray().ravel()).astype(float)
        if (largest := peaks.max()) / _UNEVEN_ROWS <= peaks[peaks > 0].min():
            return None
        is_row = peaks > max(1e-100 * largest, 1e-300)  # Others have underflowed, in effect.
        return np.ldexp(1.0, -np.frexp(np.where(is_row, peaks, largest))[1])

    @functools.cached_property
    def gain(self) -> float:
        """How much it lengthens a random signal: a unit in which its products can be squared."""
        x = np.random.default_rng(0).standard_normal(self.matrix.shape[1])
        size = _scaling.norm(self.forward(x / _scaling.norm(x)))
        return size if 0 < size < np.inf else 1.0
