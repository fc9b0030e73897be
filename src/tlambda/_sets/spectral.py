"""Sets of matrices that are defined by their singular values or eigenvalues."""

from typing import Any

import numpy as np

from tlambda import _checks
from tlambda._lapack import prepared, with_workspace
from tlambda._machine import require_memory
from tlambda._sets.base import Set, real_points
from tlambda._types import DType, Shape, as_reals, real_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._matrices import onto_rank, onto_semidefinite

_COPIES = 8  # of a matrix, in its factors and LAPACK's workspace


class _OfMatrices(Set):
    def _native_shape(self, name: str, shape: Shape) -> Shape:
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"{name} has shape {shape}, but {type(self).__name__} needs a matrix")
        return shape


class Rank(_OfMatrices):
    """Matrices of rank at most `r`. The projection keeps the `r` largest singular values."""

    def __init__(self, r: int) -> None:
        self._r = _checks.integer("r", r)

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self._r,), {}

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        (n, m), k, real = shape, min(shape), real_dtype(dtype)  # LAPACK sees m × n.
        require_memory(_COPIES * m * n * dtype.itemsize, f"the decomposition of a {shape} matrix")
        r, info = min(self._r, k), np.zeros(1, np.intc)
        matrix, values = np.empty(m * n, dtype), np.empty(k, real)
        left, right = np.empty((k, m), dtype), np.empty((n, k), dtype)
        reals = [np.empty(k * max(5 * k + 5, 2 * max(shape) + 2 * k + 1), real)]
        after = (*(reals if dtype.kind == "c" else []), np.empty(8 * k, np.intc), info)
        before = ("S", m, n, matrix, m, values, left, m, right, k)
        decompose = with_workspace("gesdd", dtype, before, [dtype], after)
        compose = prepared("gemm", dtype, "N", "N", m, n, r, 1.0, left, m, right, k, 0.0, matrix, m)
        calls = decompose.words, compose.words
        parameters = as_reals(matrix), (values, as_reals(left)[:r]), calls, info
        return Bound(onto_rank, real_points(shape, dtype), parameters, (decompose, compose))


class PositiveSemidefinite(_OfMatrices):
    """Symmetric or Hermitian matrices with no negative eigenvalue, and at most `rank` positive."""

    def __init__(self, rank: int | None = None) -> None:
        self._rank = None if rank is None else _checks.integer("rank", rank)

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (), {"rank": self._rank}

    def _native_shape(self, name: str, shape: Shape) -> Shape:
        if len(set(super()._native_shape(name, shape))) != 1:
            raise ValueError(f"{name} has shape {shape}, but PositiveSemidefinite needs a square")
        return shape

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        n, real, info = shape[0], real_dtype(dtype), np.zeros(1, np.intc)
        require_memory(_COPIES * n * n * dtype.itemsize, f"the decomposition of a {shape} matrix")
        r = n if self._rank is None else min(self._rank, n)
        (matrix, product), values = np.zeros((2, n, n), dtype), np.empty(n, real)
        eigen, outer, kinds = ("syevd", "syrk", [dtype, np.intc])
        if dtype.kind == "c":
            eigen, outer, kinds = "heevd", "herk", [dtype, real, np.intc]
        decompose = with_workspace(eigen, dtype, ("V", "L", n, matrix, n, values), kinds, (info,))
        compose = prepared(outer, dtype, "L", "N", n, r, 1.0, matrix[n - r :], n, 0.0, product, n)
        parameters = (matrix, values[n - r :], product), (decompose.words, compose.words), info
        return Bound(onto_semidefinite, (matrix, matrix), parameters, (decompose, compose))
