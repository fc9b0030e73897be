"""Measurements by a matrix: dense, sparse, or known only through its products."""

import functools
import math
import sys
from typing import Any

import numpy as np

from tlambda import _checks, _scaling
from tlambda._machine import require_memory
from tlambda._operators.base import Operator
from tlambda._operators.dense_dictionary import DenseDictionary
from tlambda._operators.dense_frame import DenseFrame
from tlambda._operators.dictionary import Dictionary
from tlambda._operators.frame import Frame
from tlambda._operators.iterative_frame import IterativeFrame
from tlambda._operators.product_dictionary import ProductDictionary
from tlambda._operators.products import Products
from tlambda._types import Array, DType, as_reals, is_single

_MOST_CELLS_MADE_DENSE = 1 << 20  # of a sparse matrix, which is then served far better


class Matrix(Operator):
    """The operator ``b = M @ x``.

    Parameters
    ----------
    M
        A dense array, real or complex, which is copied, and factored once if that is needed; its
        rows may be dependent or badly scaled. Or a `scipy.sparse` matrix or a linear operator
        (SciPy, PyLops), on which a projection runs LSQR. Only a small sparse one is made dense.
    real
        Signals are real, even if the matrix or the data are complex.
    """

    _owns_matrix = True

    def __init__(self, M: Any, *, real: bool = False) -> None:
        self._set_up(_checked_matrix(M, copy=True), real)

    def _set_up(self, matrix: Any, real: bool) -> None:
        self._matrix = matrix
        m, n = map(int, self._matrix.shape)
        if m == 0 or n == 0:
            raise ValueError(f"M is empty: it has shape {(m, n)}")
        declared = getattr(self._matrix, "dtype", None)
        dtype = _checks.working_dtype("M", np.dtype(declared))
        super().__init__((n,), m, _checks.flag("real", real), dtype)
        self._has_single_entries = is_single(dtype)
        self._is_dense = isinstance(self._matrix, np.ndarray)
        self._products = Products(self._matrix, dtype)
        self._may_change = self._products.is_operator
        is_small = m * n <= _MOST_CELLS_MADE_DENSE and not self._products.is_operator
        self._counts_as_dense = self._is_dense or is_small

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Matrix, real=self._real), (self._matrix,)

    def __repr__(self) -> str:
        kind = "dense" if self._is_dense else type(self._matrix).__name__
        return f"Matrix({self._measurements}×{self._shape[0]} {kind}, {self._dtype})"

    def _forward(self, x: Array) -> Array:
        return np.array(self._products.forward(x), np.promote_types(self._dtype, x.dtype))

    def _adjoint(self, b: Array) -> Array:
        x = self._products.adjoint(b)
        return np.array(x.real if self._real else x, self._signal_dtype(b.dtype, self._real))

    def _is_split(self, dtype: DType) -> bool:
        return dtype.kind != "c" and self._dtype.kind == "c"

    def _dense(self, dtype: DType) -> Array:
        """For real signals, each complex row as two real ones, as `as_reals` lays out the data."""
        rows = self._matrix if self._is_dense else self._matrix.toarray(order="F")
        return as_reals(np.ascontiguousarray(rows.T)).T if self._is_split(dtype) else rows

    def _new_frame(self, dtype: DType) -> Frame:
        if not self._counts_as_dense:
            return IterativeFrame(self._products, dtype, self._precision(dtype), 1.0)
        is_split, weights = self._is_split(dtype), self._products.row_weights
        by_row = 1.0 if weights is None else weights.repeat(1 + is_split)
        return DenseFrame(self._dense(dtype), by_row, is_split, dtype)

    def _new_dictionary(self, dtype: DType) -> Dictionary:
        if not self._counts_as_dense:
            return ProductDictionary(self._products, dtype, self._precision(dtype))
        dictionary = DenseDictionary(self._dense(dtype), dtype)
        if not self._owns_matrix and np.isnan(dictionary.factors).any():
            _checks.require("M", np.isfinite(self._matrix), "NaN or infinity")
        return dictionary

    def _bare(self) -> "Matrix":
        bare = super()._bare()
        if not self._owns_matrix:
            bare._set_up(self._matrix.copy(order="F"), self._real)
            bare._owns_matrix = True
        return bare

    def _precision(self, dtype: DType) -> DType:
        return self._dtype if self._products.is_operator and is_single(self._dtype) else dtype

    def _unreal_share(self, b: Array) -> float:
        if not (size := _scaling.norm(b)):
            return 0.0
        if self._dtype.kind != "c":
            return _scaling.norm(b.imag.copy()) / size
        if not self._counts_as_dense:
            return 0.0
        # What no real signal can give, against what random data would show.
        frame, data = self._frame(np.dtype(float)), b.astype(complex) / size
        spare, weights = 1 - frame.rank / (2 * b.size), self._products.row_weights
        left = data - self._forward(frame.adjoint(frame.whiten(data[None]))[0])
        left, data = (part if weights is None else part * weights for part in (left, data))
        return spare and _scaling.norm(left) / _scaling.norm(data) / math.sqrt(2 * spare)


def _checked_matrix(M: Any, copy: bool) -> Any:
    sparse = sys.modules.get("scipy.sparse")  # Not imported means not one of its matrices.
    if sparse and sparse.issparse(M):
        if M.ndim != 2:
            raise ValueError(f"M must have 2 dimensions, not {M.ndim}")
        matrix = sparse.csr_array(M.astype(_checks.working_dtype("M", M.dtype)), copy=True)
        matrix.sum_duplicates()
        entries = matrix.data
        if not np.isfinite(entries).all():
            raise ValueError("M contains NaN or infinity")
    elif hasattr(M, "matvec"):
        if not hasattr(M, "rmatvec") or len(getattr(M, "shape", ())) != 2:
            raise TypeError("M has matvec, but a linear operator also needs rmatvec and a shape")
        return M
    else:
        given = _checks.rectangular("M", M)
        if given.dtype.kind != "O" and given.ndim != 2:
            raise ValueError(f"M must have 2 dimensions, not shape {given.shape}")
        require_memory(3 * given.size * max(given.itemsize, 8), f"a {given.shape} matrix")
        dtype = _checks.working_dtype("M", given.dtype)
        matrix = np.array(given, dtype, order="F") if copy else np.asarray(given, dtype).view()
        matrix.flags.writeable = False
        if copy:  # If not, the dictionary sees that on its one pass.
            _checks.require("M", np.isfinite(matrix), "NaN or infinity")
        entries = matrix[:, :1] if matrix[:, :1].any() else matrix  # One column mostly tells.
    if min(matrix.shape) and not entries.any():
        raise ValueError("M is all zeros: it measures nothing")
    return matrix


def as_operator(op: Any, *, for_one_call: bool = False) -> Operator:
    """`op` itself, or a bare matrix wrapped; `for_one_call`, without a copy where possible."""
    if isinstance(op, Operator):
        return op
    if not (hasattr(op, "shape") or isinstance(op, list | tuple)):
        raise TypeError(
            "op must be an operator of this package, a matrix or a SciPy LinearOperator, not "
            f"{_checks.described(op)}. Wrap any other operator, such as sigpy's, in "
            "scipy.sparse.linalg.LinearOperator"
        )
    wrapped = Matrix.__new__(Matrix)
    wrapped._set_up(_checked_matrix(op, copy=not for_one_call), False)
    wrapped._owns_matrix = not (for_one_call and wrapped._is_dense)
    return wrapped
