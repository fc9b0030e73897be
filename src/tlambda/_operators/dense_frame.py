"""A dense matrix as a frame: orthonormal rows, by the cheapest factorisation that is safe."""

import math
from typing import Any

import numpy as np

from tlambda import _scaling
from tlambda._machine import require_memory
from tlambda._operators.frame import Frame
from tlambda._types import Array, DType, as_reals

# Cholesky's rows are orthonormal to eps·condition². A second pass mends that, if it is small.
_SAFE_ONCE, _SAFE_TWICE = 10.0, 1e5
_POWER_STEPS = 5


class DenseFrame(Frame):
    def __init__(self, matrix: Array, weights: Any, is_split: bool, dtype: DType) -> None:
        # The whitener stays in double precision: it has the reciprocal scale of the matrix.
        rows, self._whitener = orthonormalised(matrix, weights)
        super().__init__(rows.shape[1:], dtype, len(rows), len(rows))
        self._columns, self._is_split = np.array(rows.T, dtype, order="C"), is_split
        self._conjugate_rows = self._columns.conj().T if dtype.kind == "c" else self._columns.T

    def whiten(self, b: Array) -> Array:
        if self.dtype.kind != "c":
            b = as_reals(b) if self._is_split else b.real
        with np.errstate(over="ignore", invalid="ignore"):  # The status reports it.
            return np.dot(b, self._whitener).astype(self.dtype, copy=False)

    def forward(self, x: Array, out: Array) -> None:
        np.matmul(x.reshape(len(out), -1), self._columns, out=out)

    def adjoint(self, samples: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return samples @ self._conjugate_rows


def orthonormalised(matrix: Array, weights: Any) -> tuple[Array, Array]:
    """Mx = b reads ``rows @ x = b @ whitener``, in double precision and at numerical rank.

    Data that nothing fits get the least-squares treatment, with these `weights` on the rows.
    """
    wide, purpose = np.promote_types(matrix.dtype, float), f"factoring a {matrix.shape} matrix"
    require_memory(3 * matrix.size * wide.itemsize, purpose)
    weights = np.broadcast_to(np.asarray(weights, float), len(matrix))[:, None]
    weights = weights / _scaling.power_of_two(np.abs(matrix).max(axis=1, keepdims=True) * weights)
    try:
        rows, whitener = _by_cholesky(matrix * weights)
    except np.linalg.LinAlgError:
        require_memory(wide.itemsize * (6 * matrix.size + 5 * min(matrix.shape) ** 2), purpose)
        left, sigma, right = np.linalg.svd(matrix * weights, full_matrices=False)
        eps = max(max(matrix.shape) * np.finfo(float).eps, 4 * np.finfo(matrix.dtype).eps)
        rank = np.count_nonzero(sigma > eps * sigma[0])
        rows, whitener = right[:rank], left[:, :rank].conj() / sigma[:rank]
    return rows, weights * whitener


def _by_cholesky(matrix: Array) -> tuple[Array, Array]:
    is_tall = matrix.shape[0] >= matrix.shape[1]
    rows = matrix.conj().T if is_tall else matrix
    gram = rows @ rows.conj().T
    inverse = inverted(np.linalg.cholesky(gram))
    with np.errstate(all="ignore"):
        condition = math.sqrt(_norm(gram)) * _norm(inverse)
    if not condition <= _SAFE_TWICE:
        raise np.linalg.LinAlgError
    rows = inverse @ rows
    if condition > _SAFE_ONCE:
        again = inverted(np.linalg.cholesky(rows @ rows.conj().T))
        rows, inverse = again @ rows, again @ inverse
    if is_tall:  # The rows span everything, so the identity serves, and the whitener is M⁺.
        return np.eye(len(rows), dtype=rows.dtype), (inverse.conj().T @ rows).T
    return rows, inverse.T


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
