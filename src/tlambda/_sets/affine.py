"""The signals that fit the measurements."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tlambda._lapack import prepared
from tlambda._operators.dense_frame import DenseFrame
from tlambda._operators.fourier_frame import FourierFrame
from tlambda._operators.frame import Frame
from tlambda._operators.matrix import as_operator
from tlambda._sets.base import Set, real_points
from tlambda._sets.binding import OwnTransform, for_complex_points, from_python
from tlambda._sets.by_row import are_finite
from tlambda._types import Array, DType, Shape, as_reals, real_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._fourier_step import onto_samples
from tlambda.kernels._matrices import by_two_products


class Affine(Set):
    """The set {x : Mx = b}, with the projection x − M⁺(Mx − b).

    If no signal fits `b` exactly, it is the set of least-squares solutions.

    Parameters
    ----------
    op
        A `PartialFourier`, a `Matrix`, or anything that `Matrix` takes.
    b
        The measurements, which are copied. Their precision and the matrix's, whichever is higher,
        is the least that the projection works in.
    """

    def __init__(self, op: Any, b: ArrayLike) -> None:
        self._op = as_operator(op)
        self._measure(b)

    def _measure(self, b: ArrayLike) -> None:
        self._b = self._op._checked_data(b).copy()
        self._shape = self._op.signal_shape
        self._data_dtype = self._op._signal_dtype(self._b.dtype, self._op.real)
        self._whitened: dict[DType, Array] = {}
        if self._op.real:
            self._op._warn_unless_real(self._b, stacklevel=3)

    def _with_measurements(self, b: ArrayLike) -> Self:
        """Not by the constructor, which a subclass may have changed."""
        fresh = type(self).__new__(type(self))
        vars(fresh).update(vars(self))
        fresh._measure(b)
        return fresh

    def _precision(self, dtype: DType) -> DType:
        return self._op._precision(dtype)

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self._op, self._b), {}

    def _frame(self, dtype: DType) -> Frame:
        return self._op._frame(real_dtype(dtype) if self._op.real else dtype)

    def _samples(self, frame: Frame) -> Array:
        """The c of Ax = c, as one row. Not to be written to."""
        if frame.dtype not in self._whitened:
            self._whitened[frame.dtype] = self._whiten(frame, self._b)
        return self._whitened[frame.dtype]

    def _whiten(self, frame: Frame, b: Array) -> Array:
        return frame.whiten(b.astype(self._op._data_dtype(frame.dtype, self._b.dtype))[None])

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        frame = self._frame(dtype)
        if isinstance(frame, FourierFrame):
            project = _by_transforms(frame, self._samples(frame)[0].copy())
        elif isinstance(frame, DenseFrame):
            project = _by_blas(frame, self._samples(frame)[0].copy())
        else:
            project = from_python(self._by_products(frame), frame.shape, frame.dtype)
        return project if frame.dtype == dtype else for_complex_points(project, shape, dtype)

    def _by_products(self, frame: Frame) -> Callable[[Array, Array], None]:
        misfit = np.empty((1, frame.sample_size), frame.sample_dtype)

        def project(x: Array, out: Array) -> None:
            frame.forward(x, misfit)
            np.subtract(misfit, self._samples(frame), out=misfit)
            np.subtract(x, frame.window(frame.adjoint(misfit)[0]), out=out)

        return project

    def _slot_rows(self, rows: dict[str, Array], dtype: DType) -> dict[str, Array] | None:
        frame = self._frame(dtype)
        if not (isinstance(frame, FourierFrame | DenseFrame) and are_finite(rows)):
            return None
        # One at a time, to round as a single run does.
        return {"c": np.concatenate([self._whiten(frame, b) for b in rows["b"]])}


def _by_transforms(frame: FourierFrame, c: Array) -> Bound:
    own, point = OwnTransform(frame.grid), np.empty(frame.shape, frame.dtype)
    lines, reals = point.reshape(-1, frame.shape[-1]), as_reals(c)
    parameters = frame.transforms(own.transform), reals, np.empty_like(reals), frame.grid.pitch
    return Bound(onto_samples, (lines, lines), parameters, keeps=own, slots={"c": c})


def _by_blas(frame: DenseFrame, c: Array) -> Bound:
    signal, samples = np.empty(frame.length, frame.dtype), np.empty_like(c)
    size = (frame.rank, frame.length)
    misfit, correct = (
        prepared("gemv", frame.dtype, how, *size, sign, frame._columns, size[0], x, 1, -sign, y, 1)
        for how, sign, x, y in (("N", 1.0, signal, samples), ("C", -1.0, samples, signal))
    )
    parameters = *map(as_reals, (signal, samples, c)), misfit.words, correct.words
    points = real_points(frame.shape, frame.dtype)
    return Bound(by_two_products, points, parameters, keeps=(misfit, correct), slots={"c": c})
