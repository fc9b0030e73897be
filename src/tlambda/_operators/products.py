"""Products with anything that `Matrix` takes, and what can be learnt from them alone."""

import functools
import os
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from tlambda import _scaling
from tlambda._types import Array, DType, as_reals, real_dtype

_POWER_STEPS, _UNEVEN_ROWS = 30, 1e3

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


def _row_weights(peaks: Array) -> Array | None:
    """Powers of two that even out rows with these largest entries, or None if they are even.

    Even rows are left alone so that data which no signal fits gets the ordinary least-squares
    treatment, not a weighted one.
    """
    used = peaks[peaks > 0].astype(np.float64)
    if used.max() / _UNEVEN_ROWS <= used.min():
        return None
    is_row = peaks > max(1e-100 * used.max(), 1e-300)  # Others have underflowed, in effect.
    return np.ldexp(1.0, -np.frexp(np.where(is_row, peaks, used.max()))[1])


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
        if self.is_operator:
            return None
        peaks = abs(self.matrix).max(axis=1)
        return _row_weights(peaks if isinstance(peaks, np.ndarray) else peaks.toarray().ravel())

    @functools.cached_property
    def norm(self) -> float:
        """A little more than the largest singular value, by the power method."""
        x, size = np.random.default_rng(0).standard_normal(self.matrix.shape[1]), 0.0
        for _ in range(_POWER_STEPS):
            b = self.forward(x / (_scaling.norm(x) or 1))
            x = self.adjoint(b / (_scaling.norm(b) or 1))
            size = _scaling.norm(x)
        return 1.05 * size if 0 < size < np.inf else 1.0


class Equations:
    """diag(weights)·M·diag(factors), for signals of one kind. For real ones a complex row is 2."""

    def __init__(
        self, products: Products, dtype: DType, weights: Any = 1.0, factors: Any = 1.0
    ) -> None:
        self._products, self._weights, self._factors = products, np.asarray(weights, float), factors
        self._is_real = dtype.kind != "c"
        self.is_split = self._is_real and products.dtype.kind == "c"
        m, n = map(int, products.matrix.shape)
        self.shape = m * (1 + self.is_split), n

    def data(self, b: Array) -> Array:
        b = self._weights * b
        if self.is_split:
            return as_reals(b.astype(complex, copy=False))
        return b.real if self._is_real else b

    def measurements(self, data: Array) -> Array:
        """With split rows joined again."""
        return np.ascontiguousarray(data).view(complex) if self.is_split else data

    def forward(self, x: Array) -> Array:
        return self.data(self._products.forward(x * self._factors))

    def adjoint(self, data: Array) -> Array:
        x = self._products.adjoint(self._weights * self.measurements(data))
        return (x.real if self._is_real else x) * self._factors
