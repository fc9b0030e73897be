"""A sparse set outside and an affine set inside: one sparse transform and one adjoint a step.

The misfit ρ = Ax − c is updated in measurement space, so x itself is never transformed. Where
c₄ + c₅ = 0, as for T_λ, x is not even stored: it is a + A*q, with a sparse and q a vector of
samples. Other methods, and a first step from a given start, keep x dense.
"""

import functools
import math
from typing import Any

import numpy as np

from tlambda import _scaling
from tlambda._lapack import prepared
from tlambda._loop.step import HOOK, Step
from tlambda._methods import Method, TLambda
from tlambda._operators.dense_frame import DenseFrame
from tlambda._operators.fourier_frame import FourierFrame
from tlambda._sets.binding import OwnTransform
from tlambda._types import Array, as_reals
from tlambda.kernels import _affine_step, _fourier_step
from tlambda.kernels._address import Bound
from tlambda.kernels._affine_step import DENSE, DENSE_ONCE, SPARSE, Iterate, Selection
from tlambda.kernels._loop import call_hook
from tlambda.kernels._select import selection_scratch

_ARRAYS = ("_indices", "_values", "_counts", "_misfit", "_tail", "_dense")


class SparseAffine(Step):
    rescales = True

    def __init__(
        self, frame: FourierFrame | DenseFrame, c: Array, s: int, ranking: int, x0: Array | None
    ) -> None:
        self._frame, self._given, s = frame, c, min(s, math.prod(frame.shape))
        self._indices, self._values = np.zeros((1, s), np.int64), np.zeros((1, s), frame.dtype)
        self._counts = np.zeros(1, np.int64)
        a = self._indices[0], self._values[0], self._counts
        scratch = np.zeros(2), *selection_scratch(s), np.empty(s, frame.dtype)
        self._selection = Selection(*a, ranking, *scratch)
        self._work, self._tail, self._misfit = np.empty_like(c), np.zeros_like(c), np.zeros_like(c)
        self._dense = np.zeros(frame.length, frame.dtype)  # Untouched pages cost nothing.
        self._storage = np.array([SPARSE if x0 is None else DENSE_ONCE])
        # The state is kept near unit size, so that no square overflows or underflows.
        self._bind(_scaling.power_of_two(c) if x0 is None else _scaling.power_of_two(c, x0))
        if x0 is not None:
            x = frame.window(self._dense)
            frame.forward(np.divide(x0.reshape(x.shape), self._scale, out=x), self._misfit)
        self._misfit -= self._c

    def _bind(self, scale: float) -> None:
        frame, self._scale, self._c = self._frame, scale, self._given / scale
        rows = self._c, self._misfit, self._tail, self._work
        c, misfit, tail, work = (as_reals(row[0]) for row in rows)
        self._iterate = iterate = Iterate(self._storage, self._dense, c, misfit, tail, work, scale)
        state = iterate, self._selection
        if isinstance(frame, FourierFrame):
            own = OwnTransform(frame.grid)
            plans = frame.transforms(own.transform)
            self.take = Bound(_fourier_step.fourier_step, HOOK, (*state, plans), own)
            self._pull = plans.signal
            self._adjoint: tuple[Any, Any] = _fourier_step.fourier_adjoint, (plans, work)
        else:
            self._pull, size = np.empty(frame.length, frame.dtype), (frame.rank, frame.length)
            product = 1.0, frame._columns, frame.rank, self._work, 1, 0.0, self._pull, 1
            call = prepared("gemv", frame.dtype, "C", *size, *product)
            buffers = self._pull, self._work[0], frame._columns
            self.take = Bound(_affine_step.matrix_step, HOOK, (*state, buffers, call.words), call)
            self._adjoint = _affine_step.matrix_adjoint, (call.words,)

    def prepare(self, method: Method) -> None:
        is_sparse = isinstance(method, TLambda) or (
            not method._is_scheduled and sum(method._coefficients(1)[3:]) == 0
        )
        if self._storage[0] != SPARSE:
            self._storage[0] = DENSE_ONCE if is_sparse else DENSE
        elif not is_sparse:
            self._dense[...], self._storage[0] = self._padded_iterate(), DENSE

    def _padded_iterate(self) -> Array:
        if self._storage[0] != SPARSE:
            return self._dense
        point, count = self._frame.adjoint(self._tail)[0], self._counts[0]
        point[self._indices[0, :count]] += self._values[0, :count]
        return point

    def iterate(self) -> Array:
        with np.errstate(over="ignore"):
            return self._frame.window(self._padded_iterate()) * self._scale

    def answer(self) -> Array:
        with np.errstate(over="ignore"):
            return self._signal(self._scale)

    def _signal(self, scale: float) -> Array:
        frame, count = self._frame, self._counts[0]
        padded = np.zeros(frame.length, frame.dtype)
        padded[self._indices[0, :count]] = self._values[0, :count] * scale
        return np.ascontiguousarray(frame.window(padded))

    @functools.cached_property
    def _gap_hook(self) -> Bound:
        adjoint = Bound(self._adjoint[0], HOOK, self._adjoint[1])
        parameters = self._iterate, self._selection, self._pull, adjoint.handle
        return Bound(_affine_step.sparse_gap, HOOK, parameters, adjoint)

    def gap_hook(self) -> Bound:
        return self._gap_hook

    def memory(self) -> tuple[Bound, Bound, list[Array]]:
        now = tuple(part.view(np.uint8) for part in self._selection[:3])
        kept, tail = tuple(map(np.zeros_like, now)), np.zeros_like(self._iterate.tail)
        keep, go_back = (
            Bound(hook, HOOK, (self._iterate, now, kept, tail))
            for hook in (_affine_step.keep_sparse, _affine_step.go_back_sparse)
        )
        return keep, go_back, [*kept, tail]

    def judge(self, runs: Array) -> None:
        call_hook(self._gap_hook.handle, runs)
        count, image = int(self._counts[0]), self._work
        self._frame.forward(self._signal(1.0), image)
        runs["answer_size"] = self._scale * _scaling.norm(self._values[0, :count])
        runs["distance"] = self._scale * _scaling.norm(image - self._c)

    def _layout(self) -> tuple[Any, ...]:
        # A sample's meaning depends on the factorisation, which another machine may do otherwise.
        return "sparse-affine 1", self._frame.length, self._given.tobytes()

    def snapshot(self) -> dict[str, Any]:
        numbers = {"_scale": self._scale, "_is_dense": self._storage[0] != SPARSE}
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        return {"layout": self._layout()} | {k: np.copy(v) for k, v in (numbers | arrays).items()}

    def restore(self, snapshot: dict[str, Any]) -> bool:
        if snapshot.get("layout") != self._layout():
            return False
        for name in _ARRAYS:
            getattr(self, name)[...] = snapshot[name]
        self._storage[0] = DENSE if snapshot["_is_dense"] else SPARSE
        self._bind(float(snapshot["_scale"]))
        return True
