"""Magnitudes through an operator, |Ax| = b, as two sets whose projections are both known."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeGuard

import numpy as np

from tlambda import _scaling
from tlambda._operators.base import Operator
from tlambda._operators.masked_fourier import MaskedFourier
from tlambda._operators.matrix import Matrix
from tlambda._phase.model import Model, PatternModel, is_ordinary, projected
from tlambda._sets.base import Set, real_points
from tlambda._sets.binding import for_complex_points
from tlambda._sets.geometry import Support
from tlambda._sets.magnitude import FourierMagnitude
from tlambda._sets.maps import Binder
from tlambda._sets.masked_range import bind_masked_range
from tlambda._sets.moduli import Magnitude
from tlambda._sets.range import Range
from tlambda._types import Array, DType, Shape, complex_dtype, default_rtol, real_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._magnitude import onto_both

# Up to here, products with a stored matrix are quicker than LSQR. Of the rest, operators that are
# known only by their products are often unitary, and sparse matrices need the most steps.
_MOST_CELLS_STORED, _MOST_SPARSE_CELLS_STORED = 1 << 20, 1 << 22
# In a graph, what a signal weighs beside its measurements. Half or twice this solves far fewer.
_SIGNAL_WEIGHT = 0.7
_SAME_RATIO = 1e-11


def model_of(measured: FourierMagnitude | Magnitude, constraint: Any) -> Model:
    if isinstance(measured, FourierMagnitude):
        return PatternModel(measured)
    if isinstance(measured._op, MaskedFourier):
        return MaskedModel(measured, measured._op)
    assert measured._op is not None
    op = _stored(measured._op)
    if type(constraint) is Support and not constraint._nonneg and _is_dense(op):
        columns = op._matrix * constraint.mask.ravel()  # Their range, however unequal they are.
        if columns.any():
            return RangeModel(measured, Matrix(columns, real=op.real or constraint._real))
    return (RangeModel if constraint is None else GraphModel)(measured, op)


def _is_dense(op: Operator) -> TypeGuard[Matrix]:
    return isinstance(op, Matrix) and op._is_dense


def _falls_apart(sees: Array) -> bool:
    """Whether the columns form groups that no row of these booleans joins."""
    joined, count = np.arange(sees.shape[1]) == 0, 0
    while count < (count := int(joined.sum())):
        joined |= sees[sees[:, joined].any(axis=1)].any(axis=0)
    return not joined.all()


def _has_a_flat_direction(rows: Array, x: Array, is_real: bool, rtol: float) -> bool:
    """Whether the Jacobian of |rows @ x| has a null space, beyond the phase of a complex x."""
    image = rows @ x
    turned = np.sign(np.where(image == 0, 1, image)).conj()[:, None] * rows
    for axis in (0, 1):  # Units are no evidence.
        peaks = np.abs(turned).max(axis=axis, keepdims=True)
        turned /= np.where(peaks > 0, peaks, 1)
    jacobian = turned.real if is_real else np.hstack([turned.real, turned.imag])
    return np.linalg.matrix_rank(jacobian, rtol=rtol) < jacobian.shape[1] - (not is_real)


def _probe(op: Operator) -> Array:
    return np.random.default_rng(0).standard_normal(op.signal_shape)


def _stored(op: Operator) -> Operator:
    """As a dense matrix, if it is small and has one: it may be linear only over the reals."""
    n, probe = math.prod(op.signal_shape), _probe(op)
    cells = n * op.n_measurements
    if isinstance(op, Matrix) and not op._products.is_operator:
        is_kept = op._is_dense or cells > _MOST_SPARSE_CELLS_STORED
        return op if is_kept else Matrix(op._matrix.toarray(), real=op.real)
    if cells > _MOST_CELLS_STORED:
        return op
    if not op.real:
        image = op._forward(probe)
        if _scaling.norm(op._forward(1j * probe) - 1j * image) > 1e-4 * _scaling.norm(image):
            return op
    units = (np.eye(1, n, k, probe.dtype).reshape(op.signal_shape) for k in range(n))
    return Matrix(np.transpose([op._forward(unit) for unit in units]), real=op.real)


class _OperatorModel(Model):
    def __init__(self, measured: Magnitude, op: Operator) -> None:
        self._measured, self._op = measured, op
        self.shape, self.is_real = measured._op.signal_shape, op.real  # type: ignore[union-attr]
        self.norm, self.known_count = _scaling.norm(measured._b), int(measured._known.sum())
        self._equations: dict[bool, int] = {}

    def _image(self, x: Array) -> Array:
        """Ax, in the precision of x."""
        image = self._op._forward((x.real if self.is_real else x).reshape(self._op.signal_shape))
        return image.astype(self._point_dtype(x.dtype), copy=False)

    def _point_dtype(self, signal: DType) -> DType:
        return complex_dtype(signal) if self._op._dtype.kind == "c" else signal

    def _random_image(self, rng: np.random.Generator, dtype: DType) -> Array:
        sizes, dtype = self._measured._b, self._point_dtype(dtype)
        turns = rng.random(sizes.shape)
        phases = np.exp(2j * np.pi * turns) if dtype.kind == "c" else np.where(turns < 0.5, -1, 1)
        return (sizes * phases).astype(dtype)

    def misfit(self, x: Array) -> float:
        given, found = self._measured._compared(x)
        return _scaling.norm(found - given) / (_scaling.norm(given) or 1)

    def equations(self, is_real: bool) -> float:
        """Rows that are multiples of each other give two random signals the same ratio."""
        if is_real not in self._equations:
            parts = np.random.default_rng(0).standard_normal((2, 2, *self.shape))
            probes = parts[0] if is_real else parts[0] + 1j * parts[1]
            first, second = (self._measured._compared(probe)[1] for probe in probes)
            angles = np.sort(np.arctan2(first, second)[second > 0])
            self._equations[is_real] = 1 + int(np.count_nonzero(np.diff(angles) > _SAME_RATIO))
        return self._equations[is_real]

    def is_ambiguous(self, x: Array, free: Array, is_real: bool, may_flip: bool) -> bool:
        op = self._op
        if not _is_dense(op) or op.n_measurements * free.sum() > _MOST_CELLS_STORED:
            return False
        rows = op._matrix[np.ix_(self._measured._known.ravel(), free.ravel())].astype(complex)
        if may_flip and _falls_apart(rows[:, x[free] != 0] != 0):
            return True
        rtol = 10 * default_rtol(op._dtype)
        return _has_a_flat_direction(rows, x[free], is_real, rtol)

    @functools.cached_property
    def _has_twins(self) -> bool:
        """Whether conj(x) has the magnitudes of x, as for any real matrix."""
        return not self._op._forward(_probe(self._op)).imag.any()

    def best_move(self, own: Array, wanted: Array, is_real: bool) -> Callable[[Array], Array]:
        overlap, of_twin = np.vdot(own, wanted), np.vdot(own.conj(), wanted)
        if self._has_twins and abs(of_twin) > abs(overlap):
            return lambda x: np.sign(of_twin) * x.conj()
        return lambda x: (np.sign(overlap) or 1) * x


class RangeModel(_OperatorModel):
    """Points are measurements: in the operator's range, and with the magnitudes."""

    def __init__(self, measured: Magnitude, op: Operator) -> None:
        super().__init__(measured, op)
        self._range = Range(op)
        self._entries = Magnitude(measured._b, known=measured._known)

    def sets(self, constraint: Any) -> tuple[Any, Any]:
        return self._range, self._entries

    def point(self, x: Array) -> Array:
        return self._image(x).reshape(self._measured._b.shape)

    def signal(self, point: Array, dtype: DType) -> Array:
        # Projected first, as a frame may weight the rows of what nothing fits.
        image = projected(self._range, point.astype(self._point_dtype(dtype)))
        frame = self._op._frame(real_dtype(dtype) if self.is_real else dtype)
        x = frame.window(frame.adjoint(frame.whiten(image.reshape(1, -1)))[0])
        return x.reshape(self.shape).astype(dtype)

    def random_point(self, rng: np.random.Generator, mask: Array | None, dtype: DType) -> Array:
        return self._random_image(rng, dtype)

    def free_unknowns(self, dtype: DType) -> float:
        """Infinite if some signal leaves no trace in the measurements."""
        probe = _probe(self._op).reshape(self.shape).astype(dtype)
        lost = _scaling.norm(self.signal(self.point(probe), dtype) - probe) / _scaling.norm(probe)
        if lost > math.sqrt(default_rtol(self._op._precision(dtype))):
            return math.inf
        return super().free_unknowns(real_dtype(dtype) if self.is_real else dtype)


class MaskedModel(RangeModel):
    """A*A is diagonal, so a constraint acts on the least-squares signal within the outer set."""

    _op: MaskedFourier

    def __init__(self, measured: Magnitude, op: MaskedFourier) -> None:
        super().__init__(measured, op)
        gain = float(op._column_norms.max())
        self.fits_single = all(map(is_ordinary, (self.norm, gain, self.norm / gain)))

    def sets(self, constraint: Any) -> tuple[Any, Any]:
        return _MaskedImages(self._op, constraint), self._entries

    def signal(self, point: Array, dtype: DType) -> Array:
        return self._op._least_squares(point.astype(dtype)).astype(dtype, copy=False)

    def is_ambiguous(self, x: Array, free: Array, is_real: bool, may_flip: bool) -> bool:
        planes = self._measured._known.reshape(len(self._op._masks), -1).any(axis=1)
        sees = self._op._masks[planes][:, free & (x != 0)] != 0
        return may_flip and _falls_apart(sees[:, sees.any(axis=0)])

    def free_unknowns(self, dtype: DType) -> float:
        """Where no mask lets light through, as outside a pupil, the signal is taken to be zero."""
        return 2 * int(np.count_nonzero(self._op._column_norms))


class _MaskedImages(Set):
    """The measurements of the signals that satisfy a constraint."""

    def __init__(self, op: MaskedFourier, constraint: Any) -> None:
        self._op, self._constraint = op, constraint

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self._op, self._constraint), {}

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        if self._constraint is None:
            return bind_masked_range(self._op, dtype)
        within = Binder(dtype).bind("constraint", self._constraint, self._op.signal_shape)
        return bind_masked_range(self._op, dtype, within)


class GraphModel(_OperatorModel):
    """Points are pairs (x, Ax/σ): on the operator's graph, and each part within its own set."""

    def __init__(self, measured: Magnitude, op: Operator) -> None:
        super().__init__(measured, op)
        probe = _probe(op)
        gain = _scaling.norm(op._forward(probe)) / _scaling.norm(probe)
        self._scale, self._size = _SIGNAL_WEIGHT * gain or 1.0, probe.size
        self.norm /= self._scale
        self._graph = Range(Matrix(_below_identity(op, self._scale), real=op.real))
        self._entries = Magnitude(measured._b.ravel() / self._scale, known=measured._known.ravel())

    def sets(self, constraint: Any) -> tuple[Any, Any]:
        return self._graph, _Pairs(constraint, self.shape, self.is_real, self._entries)

    def point(self, x: Array) -> Array:
        return np.concatenate([x.ravel(), self._image(x) / self._scale])

    def signal(self, point: Array, dtype: DType) -> Array:
        x = point[: self._size].reshape(self.shape)
        return (x if dtype.kind == "c" else x.real).astype(dtype)

    def random_point(self, rng: np.random.Generator, mask: Array | None, dtype: DType) -> Array:
        image = self._random_image(rng, dtype) / self._scale
        return projected(self._graph, np.concatenate([np.zeros(self._size, dtype), image.ravel()]))


class _Pairs(Set):
    """Vectors of a signal that satisfies the constraint, and then entries with the magnitudes."""

    def __init__(self, constraint: Any, shape: Shape, is_real: bool, entries: Magnitude) -> None:
        self._parts = constraint, shape, is_real, entries

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return self._parts, {}

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        constraint, signal_shape, is_real, entries = self._parts
        signal = real_dtype(dtype) if is_real else dtype
        first = Binder(signal).bind("constraint", constraint, signal_shape)
        if signal != dtype:
            first = for_complex_points(first, signal_shape, dtype)
        second = entries._bind(entries._b.shape, dtype)
        parameters = real_points(signal_shape, dtype)[0].size, first.handle, second.handle
        return Bound(onto_both, real_points(shape, dtype), parameters, keeps=(first, second))


def _below_identity(op: Operator, scale: float) -> Any:
    """The matrix or linear operator x ↦ (x, Ax/scale)."""
    m, n = op.n_measurements, math.prod(op.signal_shape)
    if _is_dense(op):
        return np.vstack([np.eye(n, dtype=op._dtype), op._matrix / scale])
    from scipy.sparse.linalg import LinearOperator

    return LinearOperator(
        (n + m, n),
        lambda x: np.concatenate([x, op._forward(x.reshape(op.signal_shape)) / scale]),
        lambda pair: pair[:n] + op._adjoint(pair[n:]).ravel() / scale,
        dtype=op._dtype,
    )
