"""A dense matrix as a frame, through its singular value decomposition."""

import functools
import math
from typing import Any

import numpy as np

from tlambda import _scaling
from tlambda._operators.frame import Frame, ThreadScratch
from tlambda._operators.products import Products
from tlambda._types import Array, DType, as_reals, complex_dtype
from tlambda.kernels._columns import mix_columns
from tlambda.kernels._gram import gram_from_columns, gram_from_table

_LARGEST_GRAM_BYTES = 256 << 20


def _split_rows(rows: Array) -> Array:
    return np.stack([rows.real, rows.imag], axis=1).reshape(-1, rows.shape[1])


class Factorisation:
    """diag(weights)·M = U·diag(σ)·V*, in double precision and cut to the numerical rank.

    With `split`, each complex row counts as two real ones, as `as_reals` lays out the data.
    """

    def __init__(self, matrix: Array, row_weights: Array | None, split: bool) -> None:
        self.weights = np.ones(len(matrix)) if row_weights is None else row_weights
        rows = matrix * self.weights[:, None]
        if split:
            rows, self.weights = _split_rows(rows), self.weights.repeat(2)
        left, sigma, right = np.linalg.svd(rows, full_matrices=False)
        rounding = max(max(rows.shape) * np.finfo(float).eps, 4 * np.finfo(matrix.dtype).eps)
        rank = int(np.count_nonzero(sigma > rounding * sigma[0]))
        self.left, self.sigma, self.right = left[:, :rank], sigma[:rank], right[:rank]
        self.condition = float(sigma[0] / sigma[rank - 1])

    @staticmethod
    def peak_bytes(matrix: Array) -> int:
        entry = 16 if matrix.dtype.kind == "c" else 8
        return entry * (6 * matrix.size + 5 * min(matrix.shape, default=0) ** 2)

    def unreachable_share(self, b: Array) -> float:
        """How much of `b` no real signal can give, against what random data would show."""
        spare = 1 - self.sigma.size / len(self.left)
        data = as_reals(b.astype(np.complex128)) * self.weights
        outside = _scaling.norm(data - self.left @ (data @ self.left)) / _scaling.norm(data)
        return outside / math.sqrt(2 * spare) if spare else 0.0


class DenseFrame(Frame):
    """A = V*; or without `factors`, the plain frame."""

    def __init__(self, products: Products, factors: Factorisation | None, dtype: DType) -> None:
        self._matrix = matrix = products.matrix
        self._split = dtype.kind != "c" and matrix.dtype.kind == "c"
        self.length = matrix.shape[1]
        self.shape, self.dtype, self.sample_dtype = (self.length,), dtype, dtype
        self.row_weights = products.row_weights
        self.gram_limit = max(128, min(1024, math.isqrt(matrix.size)))
        # The whitener stays in double precision: it has the reciprocal scale of the matrix.
        self._whitener: Any
        if factors is None:
            self._whitener = np.float64(1 / products.norm)
            rows = (_split_rows(matrix) if self._split else matrix) * self._whitener
        else:
            self._whitener = factors.weights[:, None] * factors.left.conj() / factors.sigma
            rows = factors.right
        self.sample_size, self.rank = len(rows), min(rows.shape)
        self.step = self.length / _scaling.norm(rows) ** 2
        self._columns = np.array(rows.T, dtype, order="C")
        self._conjugate_rows = self._columns.conj().T if dtype.kind == "c" else self._columns.T
        self._scratch = ThreadScratch(self.length, dtype)
        self._gram: Array | None = None  # row j is A*A·eⱼ

    def whiten(self, b: Array) -> Array:
        if self.dtype.kind != "c":
            b = as_reals(b) if self._split else b.real
        with np.errstate(over="ignore", invalid="ignore"):  # The status reports it.
            return np.dot(b, self._whitener).astype(self.dtype, copy=False)

    def forward(self, x: Array, out: Array) -> None:
        np.matmul(x.reshape(len(out), -1), self._columns, out=out)

    def forward_sparse(self, indices: Array, values: Array, counts: Array, out: Array) -> None:
        mix_columns(self._columns, indices, values, counts, None, out)

    def adjoint(self, samples: Array) -> Array:
        return self.back_projection(samples, self._scratch.rows(len(samples)))

    def back_projection(self, c: Array, out: Array | None = None) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.matmul(c, self._conjugate_rows, out=out)

    @functools.cached_property
    def _original_columns(self) -> Array:
        dtype = complex_dtype(self.dtype) if self._split else self.dtype
        return np.array(self._matrix.T, dtype, order="C")

    def predict(
        self, indices: Array, values: Array, counts: Array, c: Array, remainder: Array
    ) -> Array:
        columns = self._original_columns
        model = np.empty((len(counts), columns.shape[1]), columns.dtype)
        mix_columns(columns, indices, values, counts, None, model)
        return model

    def expect(self, problems: int, s: int) -> None:
        # The Gram matrix costs about n/2 adjoints, and then saves most of four a problem.
        pays = 8 * problems >= self.length and self._gram_is_faster(s)
        fits = self.length**2 * self.dtype.itemsize <= _LARGEST_GRAM_BYTES
        if self._gram is None and pays and fits:
            self._gram = self._columns @ self._conjugate_rows

    def _gram_is_faster(self, s: int) -> bool:
        # Reading s of its rows is bound by memory; a matrix product does about 4 times the flops.
        return 4 * s <= self.sample_size

    def gradient(
        self, sparse: tuple[Array, Array, Array], c: Array, z: Array, remainder: Array
    ) -> Array:
        indices, values, counts = sparse
        if self._gram is None or not self._gram_is_faster(indices.shape[1]):
            return super().gradient(sparse, c, z, remainder)
        out = self._scratch.rows(len(c))
        mix_columns(self._gram, indices, -values, counts, z, out)
        return out

    def fill_gram(self, indices: Array, counts: Array, out: Array) -> None:
        if self._gram is None:
            gram_from_columns(self._columns, indices, counts, out)
        else:
            gram_from_table(self._gram, indices, counts, out)
