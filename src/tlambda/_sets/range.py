"""The measurements that some signal gives."""

import math
from typing import Any

import numpy as np

from tlambda._lapack import prepared
from tlambda._operators.base import Operator
from tlambda._operators.iterative_frame import solved
from tlambda._operators.masked_fourier import MaskedFourier
from tlambda._operators.matrix import Matrix, as_operator
from tlambda._sets.base import Set, real_points
from tlambda._sets.binding import from_python
from tlambda._sets.masked_range import bind_masked_range
from tlambda._types import Array, DType, Shape, as_reals, complex_dtype, real_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._matrices import by_two_products

_MOST_CELLS_MADE_DENSE = 1 << 19  # An SVD of that takes about a second.


class Range(Set):
    """The vectors op·x, for all signals x; for all real ones, if the operator says so.

    Parameters
    ----------
    op
        An operator, or anything that `Matrix` takes. A dense matrix, and any small operator, is
        factored once. On other large ones each projection runs LSQR, which is far slower.
    """

    def __init__(self, op: Any) -> None:
        self._op = as_operator(op)
        op = self._op
        self._shape = op._data_shape if isinstance(op, MaskedFourier) else (op.n_measurements,)
        self._bases: dict[DType, Array] = {}

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self._op,), {}

    def _widened(self, dtype: DType) -> DType:
        return complex_dtype(dtype) if self._op._dtype.kind == "c" else dtype

    def _precision(self, dtype: DType) -> DType:
        return self._op._precision(dtype)

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        op = self._op
        if isinstance(op, MaskedFourier):
            return bind_masked_range(op, dtype)
        is_dense = isinstance(op, Matrix) and op._is_dense
        if not is_dense and op.n_measurements * math.prod(op.signal_shape) > _MOST_CELLS_MADE_DENSE:
            return from_python(_OverTheReals(op, dtype).project, shape, dtype)
        if dtype not in self._bases:
            self._bases[dtype] = _basis(op, dtype)
        basis = self._bases[dtype]
        (rank, size), kind = basis.shape, basis.dtype
        point, weights = np.empty(size, kind), np.zeros(rank, kind)
        analyse, synthesise = (
            prepared("gemv", kind, how, size, rank, 1.0, basis, size, x, 1, 0.0, y, 1)
            for how, x, y in (("C", point, weights), ("N", weights, point))
        )
        buffers = map(as_reals, (point, weights, weights[:0]))
        parameters = *buffers, analyse.words, synthesise.words
        return Bound(by_two_products, real_points(shape, dtype), parameters, (analyse, synthesise))


def _basis(op: Operator, dtype: DType) -> Array:
    """Orthonormal rows that span the range: as reals, unless op is surely complex-linear."""
    if isinstance(op, Matrix) and op._is_dense and not op.real:
        columns, kind = op._matrix.T.astype(np.promote_types(op._dtype, float)), dtype
    else:
        linear, kind = _OverTheReals(op, dtype), real_dtype(dtype)
        columns = np.array(
            [linear.forward(np.eye(1, linear.size, j)[0]) for j in range(linear.size)]
        )
    if not np.isfinite(columns).all():
        raise ValueError("op returned NaN or infinity")
    peaks = np.abs(columns).max(axis=1, keepdims=True)
    _, values, rows = np.linalg.svd(columns / np.where(peaks, peaks, 1), full_matrices=False)
    entries = np.float32 if op._has_single_entries else np.float64
    rank = np.count_nonzero(
        values > math.sqrt(max(columns.shape)) * np.finfo(entries).eps * values[0]
    )
    return np.ascontiguousarray(rows[:rank] if rank else 0 * rows[:1], kind)


class _OverTheReals:
    """An operator between the reals of its signals and those of points of this dtype."""

    def __init__(self, op: Operator, dtype: DType) -> None:
        self._op, self._precision = op, op._precision(np.dtype(float))
        self._points = np.promote_types(dtype, float)
        self._signals = np.dtype(float) if op.real else self._points
        self.size = math.prod(op.signal_shape) * (2 if self._signals.kind == "c" else 1)
        self.shape = op.n_measurements * (2 if self._points.kind == "c" else 1), self.size

    def forward(self, x: Array) -> Array:
        signal = np.ascontiguousarray(x).view(self._signals).reshape(self._op.signal_shape)
        return as_reals(self._op._forward(signal).astype(self._points).reshape(-1))

    def adjoint(self, b: Array) -> Array:
        signal = self._op._adjoint(np.ascontiguousarray(b).view(self._points))
        return as_reals(signal.astype(self._signals).reshape(-1))

    def project(self, point: Array, out: Array) -> None:
        x, _ = solved(self, as_reals(point.astype(self._points)), self._precision)
        out[...] = self.forward(x).view(self._points)
