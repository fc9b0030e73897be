"""Two operators and the space that they act on: which step serves them, and the verdict."""

import contextlib
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks
from tlambda._loop import verdict
from tlambda._loop.loop import Loop
from tlambda._loop.sparse_affine import SparseAffine
from tlambda._loop.step import Step
from tlambda._loop.two_sets import TwoSets
from tlambda._machine import require_memory
from tlambda._methods import DouglasRachford, Method
from tlambda._operators.dense_frame import DenseFrame
from tlambda._operators.fourier_frame import FourierFrame
from tlambda._result import Result, Status
from tlambda._sets.affine import Affine
from tlambda._sets.base import Set
from tlambda._sets.maps import Binder, Kind, check_operator, kind_of
from tlambda._sets.sparse import Sparse
from tlambda._types import Array, DType, Shape
from tlambda.kernels._verdict import finds_prox_map

_BUFFERS = 7  # of the signal's size: four in a step, one for a transform, two in the result
_INEXACT = 1e-6  # A projection that is found by iteration may move its own output by this share.
_LOST = (Status.NON_FINITE, Status.INNER_SOLVE_FAILED)


class Problem:
    """`kind` says whether both operators are projections, as far as that has shown."""

    def __init__(self, outer: Any, inner: Any, shape: Shape, dtype: DType, tau: float) -> None:
        require_memory(_BUFFERS * math.prod(shape) * dtype.itemsize, "a solve of this size")
        self.outer, self.inner, self.shape, self.dtype, self.tau = outer, inner, shape, dtype, tau
        self.kind, self._binder = max(kind_of(outer), kind_of(inner)), Binder(dtype, tau)
        self._is_probed = False  # after a run

    @property
    def least_rtol(self) -> float:
        return self._binder.rtol

    def method_for(self, asked: Method) -> Method:
        """With a prox map the automatic λ is 1, as no other minimises the sum."""
        return DouglasRachford() if asked._is_automatic and self.kind is Kind.PROX else asked

    def fused_frame(self) -> FourierFrame | DenseFrame | None:
        """The inner set's frame, if the fused step serves this pair."""
        # Exact types, as a subclass may project in its own way.
        if type(self.outer) is Sparse and self.outer._axis is None and type(self.inner) is Affine:
            frame = self.inner._frame(self.dtype)
            if isinstance(frame, FourierFrame | DenseFrame) and frame.dtype == self.dtype:
                return frame
        return None

    def new_step(self, x0: Array | None) -> Step:
        """`x0` is None for zero."""
        if (frame := self.fused_frame()) is None:
            return self.two_sets(x0)
        return SparseAffine(
            frame, self.inner._samples(frame), self.outer.s, self.outer._ranking, x0
        )

    def two_sets(self, x: Array | None, a: Array | None = None, private: bool = False) -> TwoSets:
        outer = self._binder.bind("outer", self.outer, self.shape, private=private)
        inner = self._binder.bind("inner", self.inner, self.shape, private=private)
        step = TwoSets(outer, inner, self.shape, self.dtype)
        if x is not None:
            step.x[...] = x.reshape(self.shape)
        if a is not None:
            step.a[...] = a.reshape(self.shape)
        return step

    def apply_outer(self, x: Array) -> Array:
        answer = np.empty(self.shape, self.dtype)
        self._binder.bind("outer", self.outer, self.shape)(np.ascontiguousarray(x), answer)
        return answer

    @property
    def probing_tolerance(self) -> float:
        """For `finds_prox_map`; 0 if there is no need."""
        return max(_INEXACT, 10 * self.least_rtol) if self.kind is Kind.UNKNOWN else 0.0

    def probe(self, step: Step) -> None:
        """See whether an operator of unknown kind shows itself as a prox map at this iterate."""
        if self.kind is Kind.UNKNOWN:
            assert isinstance(step, TwoSets)
            # These are no points of the iteration, so a function need not be ready for them.
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                if finds_prox_map(*step.parts, self.probing_tolerance):
                    self.kind = Kind.PROX

    def judge(self, result: Result, step: Step, loop: Loop, atol: float, rtol: float) -> None:
        """Set `gap` and `feasible`, and what the result's repr is to add."""
        run, allowed, caution = loop.run, -math.inf, verdict.NOT_FEASIBLE
        try:
            if result.status not in _LOST:
                step.judge(loop.runs)
                allowed = verdict.allowed_distance(run.answer_size, atol, rtol, self._binder.rtol)
                result.gap, result.feasible = run.gap, bool(run.distance <= allowed)
                if not self._is_probed:
                    self.probe(step)
                    self._is_probed = True
        except Exception as error:  # The answer must not be lost to a check.
            caution = f"x could not be checked: on it, an operator raised {error!r}"
        if self.kind is Kind.PROX:
            result.gap = result.feasible = None
            if result.converged and run.c5 != 1 and run.apart > allowed:
                result._caution = verdict.ANOTHER_PROBLEM
        elif not result.feasible and result.converged:
            result._caution = caution


def starting_point(
    operators: dict[str, Any], x0: ArrayLike | None
) -> tuple[Array | None, Shape, DType]:
    """Check the operators; return the start (None for zero) and the iterate's shape and dtype."""
    sets, shape, owner = {}, None, "the iterate"
    for name, operator in operators.items():
        if not isinstance(operator, Set):
            check_operator(name, operator)
            continue
        sets[name] = operator
        if shape is None and operator._shape is not None:
            shape, owner = operator._shape, name
        elif operator._shape not in (None, shape):
            raise ValueError(
                f"the shapes of the sets disagree: {owner} has shape {shape}, "
                f"{name} has shape {operator._shape}"
            )
    if x0 is None:
        start, (shape, dtype) = None, _default_space(list(sets.values()), shape)
    else:
        start = _checks.array("x0", x0)
        if start.size == 0:
            raise ValueError("x0 is empty")
        if shape is not None:
            _checks.fits("x0", start.shape, shape, owner)
            start = start.reshape(shape)
        shape, dtype = start.shape, start.dtype
    for name, item in sets.items():
        dtype = item._widened(dtype)
        item._native_shape("the iterate for " + name, shape)
    return None if start is None else start.astype(dtype, copy=False), shape, dtype


def _default_space(sets: list[Set], shape: Shape | None) -> tuple[Shape, DType]:
    if shape is None:
        hints = [item._default_shape for item in sets if item._default_shape]
        if not hints:
            raise ValueError("x0 is needed, because no set fixes the shape of the iterate")
        shape = max(hints, key=lambda hint: (math.prod(hint), len(hint)))
    is_measured = any(item._data_dtype is not None for item in sets)
    return shape, np.dtype(np.float32 if is_measured else np.float64)
