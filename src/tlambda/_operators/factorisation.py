"""Orthonormal rows for a dense matrix, by the cheapest factorisation that is safe."""

import functools
import math
from typing import Any

import numpy as np

from tlambda import _scaling
from tlambda._machine import require_memory
from tlambda._types import Array, as_reals

# Cholesky's rows are orthonormal to eps·condition². A second pass mends that, if it is small.
_SAFE_ONCE, _SAFE_TWICE = 10.0, 1e5
_POWER_STEPS = 5


def split_rows(rows: Array) -> Array:
    """Each complex row as two real ones, as `as_reals` lays out the data."""
    return as_reals(np.ascontiguousarray(rows.T)).T


class Factorisation:
    """Mx = b reads ``rows @ x = b @ whitener / scale``, in double precision and at numerical rank.

    With `weights`, data that nothing fits gets the weighted least-squares treatment.
    """

    def __init__(self, matrix: Array, weights: Array | None) -> None:
        wide = np.promote_types(matrix.dtype, np.float64)
        require_memory(3 * matrix.size * wide.itemsize, f"factoring a {matrix.shape} matrix")
        self._matrix, self._weights = matrix, np.ones(len(matrix)) if weights is None else weights
        self.scale = _scaling.power_of_two(np.abs(matrix).max(axis=1) * self._weights)
        rows = self._scaled()
        if (whitener := self._by_cholesky(rows)) is None:
            whitener = self._by_singular_values(rows)
        self.whitener: Array = self._weights[:, None] * whitener
        self.rank = whitener.shape[1]

    def _scaled(self) -> Array:
        return self._matrix * (self._weights / self.scale)[:, None]

    def _by_cholesky(self, matrix: Array) -> Array | None:
        is_tall = matrix.shape[0] >= matrix.shape[1]
        rows = matrix.conj().T if is_tall else matrix
        try:
            gram = rows @ rows.conj().T
            inverse = inverted(np.linalg.cholesky(gram))
        except np.linalg.LinAlgError:
            return None
        with np.errstate(all="ignore"):
            condition = math.sqrt(_norm(gram)) * _norm(inverse)
        if not condition <= _SAFE_TWICE:
            return None
        if condition > _SAFE_ONCE:
            rows = inverse @ rows
            again = inverted(np.linalg.cholesky(rows @ rows.conj().T))
            self._passes: tuple[Array, ...] = (inverse, again)
        else:
            self._passes = (inverse,)
        whole = functools.reduce(lambda first, second: second @ first, self._passes)
        if is_tall:  # The rows span everything, so the identity serves, and the whitener is M⁺.
            return (whole.conj().T @ (self._passes[-1] @ rows)).T
        return whole.T

    def _by_singular_values(self, matrix: Array) -> Array:
        needed = matrix.itemsize * (6 * matrix.size + 5 * min(matrix.shape) ** 2)
        require_memory(needed, f"factoring a {matrix.shape} matrix")
        left, sigma, right = np.linalg.svd(matrix, full_matrices=False)
        eps = max(max(matrix.shape) * np.finfo(float).eps, 4 * np.finfo(self._matrix.dtype).eps)
        rank = int(np.count_nonzero(sigma > eps * sigma[0]))
        self.rows = right[:rank]
        return left[:, :rank].conj() / sigma[:rank]

    @functools.cached_property
    def rows(self) -> Array:
        if self.rank == self._matrix.shape[1]:
            return np.eye(self.rank, dtype=self.whitener.dtype)
        return functools.reduce(lambda rows, factor: factor @ rows, self._passes, self._scaled())

    def unreachable_share(self, b: Array) -> float:
        """How much of `b` no real signal can give, against what random data would show."""
        if not (spare := 1 - self.rank / len(self._matrix)):
            return 0.0
        data = as_reals(b.astype(np.complex128)) / _scaling.norm(b)
        reached = self._scaled() @ (data @ self.whitener @ self.rows)
        outside = _scaling.norm(data * self._weights - reached) / _scaling.norm(
            data * self._weights
        )
        return outside / math.sqrt(2 * spare)


def inverted(lower: Array) -> Array:
    """By halves, as matrix products. NumPy knows no triangles, and SciPy brings a second BLAS."""
    if (half := len(lower) // 2) < 24:
        return np.linalg.inv(lower)
    inverse = np.zeros_like(lower)
    first = inverse[:half, :half] = inverted(lower[:half, :half])
    second = inverse[half:, half:] = inverted(lower[half:, half:])
    inverse[half:, :half] = -second @ (lower[half:, :half] @ first)
    return inverse


def _norm(matrix: Array) -> float:
    """A little less than the largest singular value, by the power method."""
    vector: Any = np.cos(np.arange(len(matrix)) ** 2.0)
    for _ in range(_POWER_STEPS):
        vector = ((matrix @ (vector / np.abs(vector).max())).conj() @ matrix).conj()
    return float(np.linalg.norm(matrix @ vector) / np.linalg.norm(vector))
