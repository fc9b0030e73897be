"""The signals that fit the measurements."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda._operators.fourier import PartialFourier
from tlambda._operators.frame import Frame
from tlambda._operators.grid import Transform
from tlambda._operators.matrix import as_operator
from tlambda._sets.base import Map, Set
from tlambda._types import Array, DType, Shape, as_reals, real_dtype
from tlambda.kernels._projector import Projector


class _Owning:
    """Lets an array keep something alive, as kernels take nothing but arrays and numbers."""

    def __init__(self, array: Array, kept: object) -> None:
        self.__array_interface__, self._kept = array.__array_interface__, (array, kept)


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
        self._b = self._op._checked_data(b).copy()
        self._shape = self._op.signal_shape
        self._data_dtype = self._op._signal_dtype(self._b.dtype, self._op.real)
        self._whitened: dict[DType, Array] = {}
        if self._op.real:
            self._op._warn_unless_real(self._b, stacklevel=2)

    def projector(self) -> Projector:
        """The projection for `tlambda.kernels.project_fourier`, to call from your own Numba loop.

        It has its own buffers and plans, so make one for each thread. Its signals have the
        precision of `b`, and are real if the operator says so.
        """
        assert self._data_dtype is not None
        if not isinstance(self._op, PartialFourier):
            raise TypeError("a projector needs op to be a PartialFourier, not a matrix")
        frame = self._op._fourier_frame(self._data_dtype)
        transform, c = Transform(frame.grid, 1), as_reals(self._samples(frame)[0])
        misfit = np.asarray(_Owning(np.empty_like(c), transform))
        return Projector(
            frame.transforms(transform), c, misfit, (frame.shape[-1], frame.grid.pitch)
        )

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self._op, self._b), {}

    def _frame(self, dtype: DType) -> Frame:
        return self._op._frame(real_dtype(dtype) if self._op.real else dtype)

    def _samples(self, frame: Frame) -> Array:
        """The c of Ax = c, as one row. Not to be written to."""
        if frame.dtype not in self._whitened:
            b = self._b.astype(self._op._data_dtype(frame.dtype, self._b.dtype), copy=False)
            self._whitened[frame.dtype] = frame.whiten(b[None])
        return self._whitened[frame.dtype]

    def _bind(self, shape: Shape, dtype: DType) -> Map:
        frame = self._frame(dtype)
        misfit = np.empty((1, frame.sample_size), frame.sample_dtype)

        def project(x: Array, out: Array) -> None:
            x = x.real if self._op.real else x
            frame.forward(x, misfit)
            np.subtract(misfit, self._samples(frame), out=misfit)
            out[...] = frame.window(frame.adjoint(misfit)[0])
            np.subtract(x, out, out=out)

        return project
