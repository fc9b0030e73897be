"""Products with anything that `Matrix` takes, and what can be learnt from them alone."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from tlambda import _scaling
from tlambda._operators.balancing import row_weights
from tlambda._types import Array, DType

_POWER_STEPS, _PROBES = 30, 48


class Products:
    def __init__(self, matrix: Any, dtype: DType) -> None:
        self.matrix, self.dtype = matrix, dtype
        self.is_operator = hasattr(matrix, "matvec")
        self._transpose = None if self.is_operator else matrix.T

    def forward(self, x: Array) -> Array:
        return self._apply(self.matrix.matvec, x) if self.is_operator else self.matrix @ x

    def adjoint(self, b: Array) -> Array:
        if not self.is_operator:
            return (self._transpose @ b.conj()).conj()
        try:
            return self._apply(self.matrix.rmatvec, b)
        except NotImplementedError:
            raise TypeError("M is a linear operator without an adjoint: give it rmatvec") from None

    def _apply(self, product: Callable[[Array], Array], vector: Array) -> Array:
        # Real operators may drop imaginary parts, and any may write to or keep their argument.
        if vector.dtype.kind == "c" and self.dtype.kind != "c":
            return self._apply(product, vector.real) + 1j * self._apply(product, vector.imag)
        result = np.array(product(vector.astype(np.promote_types(vector.dtype, self.dtype))))
        if result.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(f"M declares dtype {self.dtype} but returned complex values")
        return result.reshape(-1)

    @functools.cached_property
    def row_weights(self) -> Array | None:
        if self.is_operator:
            return None
        peaks = abs(self.matrix).max(axis=1)
        return row_weights(peaks if isinstance(peaks, np.ndarray) else peaks.toarray().ravel())

    @functools.cached_property
    def norm(self) -> float:
        """A little more than the largest singular value, by the power method."""
        x, size = np.random.default_rng(0).standard_normal(self.matrix.shape[1]), 0.0
        for _ in range(_POWER_STEPS):
            b = self.forward(x / (_scaling.norm(x) or 1))
            x = self.adjoint(b / (_scaling.norm(b) or 1))
            size = _scaling.norm(x)
        return 1.05 * size if 0 < size < np.inf else 1.0

    def column_norms(self) -> Array:
        """Of the matrix with evened rows; for an operator, estimates good to about 10%."""
        if self.is_operator:
            rng, m = np.random.default_rng(0), self.matrix.shape[0]
            probes = (self.adjoint(rng.choice([-1.0, 1.0], m)) / self.norm for _ in range(_PROBES))
            return np.sqrt(sum(np.abs(probe) ** 2 for probe in probes) / _PROBES)
        weights = (
            np.float64(1 / self.norm) if self.row_weights is None else self.row_weights[:, None]
        )
        return np.sqrt(((abs(self.matrix) * weights) ** 2).sum(axis=0))

    def with_columns_times(self, factors: Array) -> Any:
        if not self.is_operator:
            return (self.matrix * factors).astype(self.dtype)
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            self.matrix.shape,
            lambda x: self.forward(factors * x),
            lambda b: factors * self.adjoint(b),
            dtype=self.dtype,
        )
