"""An operator with settings: takes rows of measurements through the routes that they need."""

import contextlib
import dataclasses
import functools
import math
import threading

import numpy as np

from tlambda import _scaling
from tlambda._machine import require_memory
from tlambda._operators.base import Operator
from tlambda._operators.frame import InnerSolveError
from tlambda._operators.matrix import Matrix
from tlambda._recovery import ladder
from tlambda._recovery.answers import Answers, Settings, rounding_level
from tlambda._recovery.quick import QuickRoute
from tlambda._result import Status
from tlambda._types import Array, DType, default_rtol


def working_bytes(op: Operator, s: int, dtype: DType) -> int:
    """About what one worker needs, the operator's tables included."""
    return (6 * math.prod(op.signal_shape) + 16 * s) * dtype.itemsize + 160 * op.n_measurements


class Job:
    """Holds no scratch, so threads may share it. Indices in its answers are padded positions."""

    def __init__(
        self,
        op: Operator,
        settings: Settings,
        data_dtype: DType,
        s: int | None,
        abandoned: threading.Event | None = None,
    ) -> None:
        self.n, dtype = math.prod(op.signal_shape), settings.signal_dtype(op, data_dtype)
        if settings.rtol is None and op._precision(dtype) != dtype:
            settings = dataclasses.replace(settings, rtol=default_rtol(op._precision(dtype)))
        self._op, self._settings, self._abandoned = op, settings, abandoned
        needed = working_bytes(op, min(s or 0, self.n), dtype)
        require_memory(needed, f"recovering a signal of shape {op.signal_shape}")
        self.frame = op._frame(dtype)
        self._given_dtype, self.data_dtype = data_dtype, op._data_dtype(dtype, data_dtype)
        self._rounding = rounding_level(op, data_dtype)
        self._matrix = op if isinstance(op, Matrix) else None
        self._is_iterative = self._matrix is not None and not self._matrix._is_dense

    def solve(self, b: Array, s: int) -> Answers:
        """Answers to finite rows of `b`."""
        route = self._route(s)
        size = 1 if self._is_iterative else route.group
        if len(b) <= size:
            return self._solve_group(route, b)
        answers = Answers.unsolved(len(b), route.s, self.frame.dtype, Status.MAX_ITER)
        for first in range(0, len(b), size):
            answers[first : first + size] = self._solve_group(route, b[first : first + size])
        return answers

    def _route(self, s: int, *, plain: bool = False) -> QuickRoute:
        frame = self._op._frame(self.frame.dtype, plain=plain)
        return QuickRoute(frame, min(s, self.n), self._settings, self._rounding)

    def _solve_group(self, route: QuickRoute, b: Array) -> Answers:
        if self._is_iterative:
            return self.solve_one(b, route.s)
        answers = route.solve(b)
        if not answers.scalars["feasible"].all():
            for row in np.flatnonzero(~answers.scalars["feasible"]).tolist():
                one = slice(row, row + 1)
                answers[one] = self._improve(route, b[one], answers[one], self._settings.effort)
        return answers

    def solve_one(
        self, b: Array, s: int, start: tuple[Array, Array] | None = None, effort: str | None = None
    ) -> Answers:
        """The answer to one row, from given positions and values, and with another effort."""
        route, effort = self._route(s), effort or self._settings.effort
        if not self._is_iterative:
            return self._improve(route, b, route.solve(b, start), effort)
        with np.errstate(all="ignore"):  # A wrong adjoint makes fits diverge; the status tells.
            # Plain fits first: they need no inner solves, and an exact one is a fixed point too.
            best = self._adopt(b, self._route(s, plain=True).solve(b, start))
            return self._improve(route, b, best, effort)

    def _improve(self, route: QuickRoute, b: Array, best: Answers, effort: str) -> Answers:
        """Try further routes, the cheapest first, while the answer is not feasible."""
        if best.is_feasible or route.s == 0 or (self._abandoned and self._abandoned.is_set()):
            return best
        if self._even is not None:
            job, factors = self._even
            found = job.solve_one(b, route.s, effort=effort)
            found.values *= factors[found.indices]
            return ladder.better(best, self._adopt(b, found))
        try:
            best = self._plain_fits(b, route.s, best, greedy=effort != "fast")
            if self._is_iterative and not best.is_feasible:
                best = ladder.better(best, route.solve(b))
            if not best.is_feasible and ladder.may_climb(effort, route):
                best = ladder.climb(route, b, best, effort)
                best = self._plain_fits(b, route.s, best, greedy=False)
        except InnerSolveError:
            best.scalars["status"] = Status.INNER_SOLVE_FAILED
        return best

    @functools.cached_property
    def _even(self) -> tuple["Job", Array] | None:
        """The job with columns of one norm, as ranking by size overlooks the light ones."""
        if self._matrix is None or (even := self._matrix._with_even_columns) is None:
            return None
        return Job(even[0], self._settings, self._given_dtype, 0, self._abandoned), even[1]

    def _plain_fits(self, b: Array, s: int, best: Answers, greedy: bool) -> Answers:
        """Fit M itself, as whitening an ill-conditioned matrix blows up noise."""
        if best.is_feasible or not (
            self._matrix and self._matrix._amplifies_noise(self.frame.dtype)
        ):
            return best
        route = self._route(s, plain=True)
        found = ladder.better(route.solve(b, best.support(), descend=True), route.solve(b))
        if greedy and not found.is_feasible:
            # One entry at a time tells similar columns apart, where taking s at once cannot.
            grown, size = self._route(0, plain=True).solve(b), 0
            while size < s:
                size, spent = min(s, size + 1 + size // 32), grown.scalars["iterations"]
                grown = self._route(size, plain=True).solve(b, grown.support(), descend=True)
                grown.scalars["iterations"] += spent
            found = ladder.better(found, ladder.better(grown, route.solve(b, grown.support())))
        return ladder.better(best, self._adopt(b, found))

    def _adopt(self, b: Array, found: Answers) -> Answers:
        """Restate an answer from another frame in the terms of this one."""
        found.scalars["lam"], found.scalars["gap"] = 0.0, math.nan
        with contextlib.suppress(InnerSolveError), np.errstate(all="ignore"):
            misfit = b - self._op._forward(self.frame.signal(*found.support()))
            found.scalars["gap"] = _scaling.norm(self.frame.whiten(misfit))
        return found
