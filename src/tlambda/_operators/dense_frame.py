"""A dense matrix as a frame."""

import numpy as np

from tlambda._operators.factorisation import Factorisation
from tlambda._operators.frame import Frame
from tlambda._scratch import ThreadScratch
from tlambda._types import Array, DType, as_reals
from tlambda.kernels._columns import combine_columns


class DenseFrame(Frame):
    def __init__(self, factors: Factorisation, is_split: bool, dtype: DType) -> None:
        self._is_split = is_split
        self.rank, self.length = factors.rows.shape
        self.shape, self.dtype, self.sample_dtype = (self.length,), dtype, dtype
        self.sample_size = self.rank
        # The whitener stays in double precision: it has the reciprocal scale of the matrix.
        self._whitener = factors.whitener / factors.scale
        self._columns = np.array(factors.rows.T, dtype, order="C")
        self._conjugate_rows = self._columns.conj().T if dtype.kind == "c" else self._columns.T
        self._scratch = ThreadScratch()

    def whiten(self, b: Array) -> Array:
        if self.dtype.kind != "c":
            b = as_reals(b) if self._is_split else b.real
        with np.errstate(over="ignore", invalid="ignore"):  # The status reports it.
            return np.dot(b, self._whitener).astype(self.dtype, copy=False)

    def forward(self, x: Array, out: Array) -> None:
        np.matmul(x.reshape(len(out), -1), self._columns, out=out)

    def forward_sparse(self, at: Array, values: Array, count: int, out: Array) -> None:
        combine_columns(self._columns, at, values, count, out)

    def adjoint(self, samples: Array) -> Array:
        out = self._scratch.rows("signals", len(samples), self.length, self.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.matmul(samples, self._conjugate_rows, out=out)
