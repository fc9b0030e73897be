"""An operator with settings: takes rows of measurements through the routes that they need."""

import math
import threading

import numpy as np

from tlambda import _scaling
from tlambda._machine import require_memory
from tlambda._operators.base import Operator
from tlambda._operators.frame import InnerSolveError
from tlambda._recovery import ladder
from tlambda._recovery.answers import Answers, Settings, rounding_level
from tlambda._recovery.quick import QuickRoute
from tlambda._result import Status
from tlambda._types import Array, DType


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
        self.op, self.settings, self._abandoned = op, settings, abandoned
        self.n = math.prod(op.signal_shape)
        dtype = settings.signal_dtype(op, data_dtype)
        needed = working_bytes(op, min(s or 0, self.n), dtype)
        require_memory(needed, f"recovering a signal of shape {op.signal_shape}")
        self.frame = op._frame(dtype)
        self.data_dtype = op._data_dtype(dtype, data_dtype)
        self._rounding = rounding_level(op, data_dtype)

    def solve(self, b: Array, s: int) -> Answers:
        """Answers to finite rows of `b`."""
        route = self._route(s)
        size = route.group
        if len(b) <= size:
            return self._solve_block(route, b)
        answers = Answers.unsolved(len(b), route.s, self.frame.dtype, Status.MAX_ITER)
        for first in range(0, len(b), size):
            answers[first : first + size] = self._solve_block(route, b[first : first + size])
        return answers

    def _route(self, s: int, *, plain: bool = False) -> QuickRoute:
        frame = self.op._frame(self.frame.dtype, plain=True) if plain else self.frame
        return QuickRoute(frame, min(s, self.n), self.settings, self._rounding)

    def _solve_block(self, route: QuickRoute, b: Array) -> Answers:
        try:
            answers = route.solve(b)
            if not answers.scalars["feasible"].all():
                for row in np.flatnonzero(~answers.scalars["feasible"]).tolist():
                    one = slice(row, row + 1)
                    answers[one] = self._improve(route, b[one], answers[one])
        except InnerSolveError:
            answers = Answers.unsolved(len(b), route.s, self.frame.dtype, Status.INNER_SOLVE_FAILED)
            for row in range(len(b) if len(b) > 1 else 0):  # The fault may be one row's alone.
                answers[row : row + 1] = self._solve_block(route, b[row : row + 1])
        return answers

    def _improve(self, route: QuickRoute, b: Array, best: Answers) -> Answers:
        if self._abandoned is not None and self._abandoned.is_set():
            return best
        best = self._unwhitened(route.s, b, best)
        if not best.scalars["feasible"][0] and ladder.may_climb(self.settings.effort, route):
            best = self._unwhitened(route.s, b, ladder.climb(route, b, best, self.settings.effort))
        return best

    def _unwhitened(self, s: int, b: Array, best: Answers) -> Answers:
        """Try fits to M itself, as whitening an ill-conditioned matrix blows up noise."""
        settled = best.scalars["feasible"][0] or self.settings.effort == "fast"
        if settled or not self.op._amplifies_noise(self.frame.dtype):
            return best
        route = self._route(s, plain=True)
        found = ladder.better(route.solve(b, best.support()), route.solve(b))
        image = np.empty((1, self.frame.sample_size), self.frame.sample_dtype)
        self.frame.forward_sparse(found.indices, found.values, found.counts, image)
        found.scalars["gap"] = _scaling.norm(image - self.frame.whiten(b))
        found.scalars["lam"] = 0.0
        return ladder.better(best, found)

    def solve_sparsest(self, b: Array) -> Answers:
        """The answer to one row with the least s that is feasible, or else the best fit found."""
        try:
            return self._sparsest(b)
        except InnerSolveError:
            return Answers.unsolved(1, 0, self.frame.dtype, Status.INNER_SOLVE_FAILED)

    def _sparsest(self, b: Array) -> Answers:
        # Past half the measurements, a fit no longer singles out one signal.
        most = self.n if self.frame.rank >= self.n else max(1, self.frame.rank // 2)
        best, s = self._route(0).solve(b), 0
        while s < most and not best.scalars["feasible"][0]:
            s = min(most, 2 * s or 1)
            best = ladder.better(best, self._resumed(s, b, best))
        if not best.scalars["feasible"][0]:
            best = self._improve(self._route(s), b, best)
        too_few, s = 0, int(best.counts[0]) - 1  # Without noise, this first try ends the search.
        while best.scalars["feasible"][0] and s > too_few:
            trial = self._resumed(s, b, best)
            if trial.scalars["feasible"][0]:
                best, trial = trial, best
            else:
                too_few = s
            best.scalars["iterations"] += trial.scalars["iterations"]
            s = (too_few + int(best.counts[0])) // 2
        return best

    def _resumed(self, s: int, b: Array, earlier: Answers) -> Answers:
        """An answer for `s` that starts from the largest entries of an earlier one."""
        positions, values = earlier.support()
        largest = np.sort(np.argsort(-np.abs(values), kind="stable")[:s])
        start = positions[largest], values[largest]
        return self._unwhitened(s, b, self._route(s).solve(b, start))
