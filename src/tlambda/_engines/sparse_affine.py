"""A sparse set outside and an affine set inside: one sparse transform and one adjoint a step.

The misfit ρ = Ax − c is updated in measurement space, so x itself is never transformed. Where
c₄ + c₅ = 0, as for T_λ, x is not even stored: it is a + A*q, with a sparse and q a vector of
samples. Other methods, and a first step from a given start, keep x dense.
"""

import math
from typing import Any

import numpy as np

from tlambda import _scaling
from tlambda._engines.base import Engine
from tlambda._methods import Coefficients
from tlambda._operators.fourier_frame import FourierFrame
from tlambda._operators.frame import Frame
from tlambda._types import Array, as_reals
from tlambda.kernels._affine_step import (
    Selection,
    distance_to_sparse,
    select_next,
    track_measurements,
)
from tlambda.kernels._fourier_step import fourier_step
from tlambda.kernels._select import selection_scratch
from tlambda.kernels._update import combine

_STATE = ("_scale", "_indices", "_values", "_counts", "_misfit", "_tail", "_is_dense", "_dense")


class SparseAffineEngine(Engine):
    def __init__(self, frame: Frame, c: Array, s: int, ranking: int, x0: Array | None) -> None:
        self._frame, self._ranking = frame, ranking
        self._s = min(s, math.prod(frame.shape))
        # The state is kept near unit size, so that no square overflows or underflows.
        self._scale = _scaling.power_of_two(c) if x0 is None else _scaling.power_of_two(c, x0)
        self._given = c
        self._indices = np.zeros((1, self._s), np.int64)
        self._values = np.zeros((1, self._s), frame.dtype)
        self._counts = np.zeros(1, np.int64)
        self._scratch = (*selection_scratch(self._s), np.empty(self._s, frame.dtype))
        self._thresholds = np.zeros(2)
        self._work, self._tail, self._misfit = np.empty_like(c), np.zeros_like(c), np.zeros_like(c)
        self._dense = np.zeros(frame.length, frame.dtype)  # Untouched pages cost nothing.
        self._is_dense = x0 is not None
        self._make_views()
        if x0 is not None:
            x = np.divide(x0, self._scale, out=frame.window(self._dense))
            frame.forward(x, self._misfit)
        self._misfit -= self._c

    def _make_views(self) -> None:
        self._c = self._given / self._scale
        vectors = (self._work, self._c, self._misfit, self._tail)
        self._reals = tuple(as_reals(vector[0]) for vector in vectors)
        a = self._indices[0], self._values[0], self._counts
        self._selection = Selection(*a, self._ranking, self._thresholds, *self._scratch)

    def step(self, coefficients: Coefficients) -> tuple[float, float]:
        decay = coefficients[3] + coefficients[4]
        if decay and not self._is_dense:
            self._dense[...] = self._shifted(0.0)
            self._is_dense = True
        dense = self._dense if self._is_dense else None
        if isinstance(self._frame, FourierFrame):
            plans = self._frame.own_transforms()
            change, size = fourier_step(plans, dense, self._selection, self._reals, coefficients)
        else:
            change, size = self._matrix_step(dense, coefficients)
        self._is_dense = bool(decay)
        # Terms that cancel can leave a tiny negative sum.
        return self._scale * math.sqrt(abs(change)), self._scale * math.sqrt(abs(size))

    def _matrix_step(self, dense: Array | None, coefficients: Coefficients) -> tuple[float, float]:
        a = self._selection
        change, size = select_next(dense, self._pull(coefficients[0]), a, coefficients)
        self._frame.forward_sparse(a.indices, a.values, a.counts[0], self._work[0])
        image, c, misfit, tail = self._reals
        more_change, more_size = track_measurements(image, c, misfit, tail, *coefficients[2:])
        return (change + more_change, size + more_size) if dense is None else (change, size)

    def _pull(self, weight: float) -> Array:
        """What the stored part of x lacks to x − weight·A*ρ, as scratch."""
        work, _, misfit, tail = self._reals
        combine(tail, misfit, -weight, 0.0 if self._is_dense else 1.0, work)
        return self._frame.adjoint(self._work)[0]

    def _shifted(self, weight: float) -> Array:
        """x − weight·A*ρ, as scratch."""
        point = self._pull(weight)
        if self._is_dense:
            point += self._dense
        else:
            count = self._counts[0]
            point[self._indices[0, :count]] += self._values[0, :count]
        return point

    def _support(self) -> tuple[Array, Array]:
        """The padded positions of the last a, and its values."""
        count = self._counts[0]
        with np.errstate(over="ignore"):
            return self._indices[0, :count], self._values[0, :count] * self._scale

    def iterate(self) -> Array:
        with np.errstate(over="ignore"):
            return self._frame.window(self._shifted(0.0)) * self._scale

    def answer(self) -> Array:
        return self._frame.signal(*self._support())

    def gap(self) -> float:
        shadow = self._shifted(1.0)
        return self._scale * distance_to_sparse(shadow, self._s, self._ranking, *self._scratch[:2])

    def _layout(self) -> tuple[Any, ...]:
        # A sample's meaning depends on the factorisation, which another machine may do otherwise.
        return "sparse-affine 1", self._frame.length, self._given.tobytes()

    def snapshot(self) -> dict[str, Any]:
        return {"layout": self._layout()} | {name: np.copy(getattr(self, name)) for name in _STATE}

    def restore(self, snapshot: dict[str, Any]) -> None:
        if snapshot.get("layout") == self._layout():
            for name in _STATE:
                saved = snapshot[name]
                setattr(self, name, saved.copy() if saved.ndim else saved.item())
            self._make_views()
