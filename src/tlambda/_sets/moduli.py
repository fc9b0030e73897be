"""Arrays with given moduli, and signals whose measurements have them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks, _scaling
from tlambda._operators.base import Operator
from tlambda._operators.fourier import PartialFourier
from tlambda._operators.matrix import as_operator
from tlambda._sets.base import Set, real_points
from tlambda._sets.binding import from_python
from tlambda._sets.by_row import are_finite
from tlambda._sets.geometry import broadcast_target, spread_over
from tlambda._sets.magnitude import FREE, FourierMagnitude, checked_magnitudes
from tlambda._types import Array, DType, Shape, default_rtol, real_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._magnitude import onto_absolute_values, onto_moduli


class Magnitude(Set):
    """The set of x with ``abs(x) == b``, or with ``abs(op @ x) == b``.

    The projection keeps each phase, and gives a zero phase 0. Real points stay real.

    Parameters
    ----------
    b
        Square roots of intensities. Without `op`, it may broadcast against x.
    op
        An operator, or anything that `Matrix` takes. `retrieve_phase` serves any. The set itself
        has a known projection only if the rows of `op` are orthogonal and equally long.
    known
        Booleans, False where nothing was measured. `b` may hold anything there.
    """

    def __init__(self, b: ArrayLike, *, op: Any = None, known: ArrayLike | None = None) -> None:
        self._b, self._known = checked_magnitudes("b", b, known)
        self._op = None if op is None else as_operator(op)
        if self._op is None:
            self._default_shape, self._needs_scratch = self._b.shape or None, False
            return
        self._op._checked_data(self._b)
        self._shape = self._op.signal_shape
        self._data_dtype = self._op._signal_dtype(self._b.dtype, self._op.real)

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        given = {"op": self._op, "known": None if self._known.all() else self._known}
        return (self._b,), {name: value for name, value in given.items() if value is not None}

    def __call__(self, x: ArrayLike) -> bool:
        """Whether `x` lies in the set, to rounding."""
        if self._op is None:
            return super().__call__(x)
        point = _checks.array("x", x)
        given, found = self._compared(point.reshape(self._native_shape("x", point.shape)))
        rtol = 10 * default_rtol(self._op._precision(point.dtype))
        is_of_its_kind = not (self._op.real and point.imag.any())
        return is_of_its_kind and _scaling.norm(found - given) <= rtol * _scaling.norm(given)

    def _compared(self, x: Array) -> tuple[Array, Array]:
        """The known magnitudes, and those of a signal."""
        assert self._op is not None
        found = np.abs(self._op._forward(x.real if self._op.real else x))
        return self._b[self._known], found.reshape(self._b.shape)[self._known]

    def _as_pattern(self) -> FourierMagnitude:
        """The same set, if `op` takes Fourier samples."""
        op = self._op
        assert isinstance(op, PartialFourier)
        sizes, known = np.zeros(op.signal_shape, self._b.dtype), np.zeros(op.signal_shape, bool)
        frequencies = op._frequencies()
        sizes.flat[frequencies], known.flat[frequencies] = self._b / op._gain(), self._known
        return FourierMagnitude(sizes, known=known, real=op.real, norm="ortho")

    def _native_shape(self, name: str, shape: Shape) -> Shape:
        if self._op is None:
            return broadcast_target(name, shape, self._b.shape, "Magnitude")
        return super()._native_shape(name, shape)

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        if isinstance(self._op, PartialFourier):
            return self._as_pattern()._bind(shape, dtype)
        if self._op is not None:
            return self._bind_through(self._op, shape, dtype)
        targets = spread_over(np.where(self._known, self._b, FREE), shape, real_dtype(dtype))
        project = onto_moduli if dtype.kind == "c" else onto_absolute_values
        return Bound(project, real_points(shape, dtype), (targets.ravel(),), slots={"b": targets})

    def _bind_through(self, op: Operator, shape: Shape, dtype: DType) -> Bound:
        """With AA* = g²I, the projection is x + A*(P(Ax) − Ax)/g²."""
        entries, gain = Magnitude(self._b.ravel(), known=self._known.ravel()), _row_length(op)

        def project(x: Array, out: Array) -> None:
            x = x.real if op.real else x
            image = op._forward(x)
            out[...] = x + op._adjoint((entries.project(image) - image) / gain) / gain

        return from_python(project, shape, dtype)

    def _slot_rows(self, rows: dict[str, Array], dtype: DType) -> dict[str, Array] | None:
        is_plain = self._op is None and set(rows) == {"b"} and self._known.all()
        return rows if is_plain and are_finite(rows) and np.all(rows["b"] >= 0) else None


def _row_length(op: Operator) -> float:
    """The g of AA* = g²I, by trial."""
    parts = np.random.default_rng(0).standard_normal((2, op.n_measurements))
    probe = parts[0] + 1j * parts[1] if op._dtype.kind == "c" else parts[0]
    signal = op._adjoint(probe)
    gain = _scaling.norm(signal) / _scaling.norm(probe) or 1.0
    rtol = 100 * default_rtol(np.dtype(np.float32 if op._has_single_entries else float))
    if not _scaling.norm(op._forward(signal / gain) / gain - probe) <= rtol * _scaling.norm(probe):
        raise ValueError(
            "the rows of op are not orthogonal and equally long, so no projection onto "
            "|op·x| = b is known. Give this set to retrieve_phase, or solve for the measurements "
            "op·x with Range(op) and Magnitude(b)"
        )
    return gain
