"""The quick route: T_λ with a jump to the fixed point on the current support after each step.

A block of problems moves in lockstep, so that Python's overhead is shared and transforms and
matrix products run on all rows at once. Rows leave the block as they finish.
"""

import math

import numpy as np

from tlambda._operators.frame import Frame
from tlambda._recovery.answers import Answers, Settings
from tlambda._result import Status
from tlambda._types import Array, as_reals, default_rtol, read_only
from tlambda.kernels._fit import fit_step, fit_with_gram
from tlambda.kernels._rounds import (
    DEFAULT_STEP,
    ROW_STATE,
    normalise,
    plain_step,
    prune,
    relative_misfit,
)
from tlambda.kernels._select import MODULUS, POSITIVE_PART, selection_scratch

_MOST_FIT_STEPS = 500
_BLOCK_BYTES = 512 << 10  # of signals: about what stays in a core's cache
_LARGEST_BLOCK = 64


def block_rows(frame: Frame, s: int) -> int:
    """How many problems to run in lockstep: a power of four, as the transforms are planned."""
    row_bytes = max(frame.length, min(s, frame.gram_limit) ** 2 // 2) * frame.dtype.itemsize
    rows = _LARGEST_BLOCK
    while rows > 1 and rows * row_bytes > _BLOCK_BYTES:
        rows //= 4
    return rows


class _Block:
    """The unfinished problems. Every attribute has one entry for each."""

    def __init__(self, frame: Frame, b: Array, s: int) -> None:
        count = len(b)
        self.rows, self.b, self.c = np.arange(count), b, frame.whiten(b)
        self.scales, self.state = np.empty(count), np.zeros(count, ROW_STATE)
        normalise(as_reals(self.c), self.scales, self.state)
        # A*A is about rank/n times the identity on a support, and this step undoes that.
        self.steps = np.full(count, max(DEFAULT_STEP, math.prod(frame.shape) / frame.rank))
        self.z = frame.adjoint(self.c).copy()
        self.indices = np.zeros((count, s), np.int64)
        self.values = np.zeros((count, s), frame.dtype)
        self.counts = np.zeros(count, np.int64)
        self.remainder = self.c.copy()

    def take(self, chosen: Array, *omitted: str) -> "_Block":
        part = _Block.__new__(_Block)
        part.__dict__ = {
            name: array[chosen] for name, array in self.__dict__.items() if name not in omitted
        }
        return part

    @property
    def sparse(self) -> tuple[Array, Array, Array]:
        return self.indices, self.values, self.counts


class QuickRoute:
    """The route for one frame and one s. It owns scratch, so one thread at a time may use it."""

    def __init__(self, frame: Frame, s: int, settings: Settings, rounding: float) -> None:
        self.frame, self.s, self._settings, self._rounding = frame, s, settings, rounding
        self._rtol = settings.rtol or default_rtol(frame.dtype)
        self._exact = max(self._rtol / 100, float(np.finfo(frame.dtype).eps) / 2)
        self.ranking = POSITIVE_PART if settings.nonneg else MODULUS
        self._scratch = (*selection_scratch(s), np.empty(s, frame.dtype))
        # About 2s entries of Gaussian noise exceed this many standard deviations.
        depth = math.log(max(1.0, frame.length / (2 * s + 16)))
        self._tail_factor = math.sqrt(depth) * (0.85 if frame.dtype.kind == "c" else 1.05)

    def solve(self, b: Array, start: tuple[Array, Array] | None = None) -> Answers:
        """Solve finite rows of `b`. A single row may start from given positions and values."""
        frame, last = self.frame, self._settings.max_iter
        block = _Block(frame, b, self.s)
        answers = Answers.unsolved(len(b), self.s, frame.dtype, Status.MAX_ITER)
        if start is not None:
            count = block.counts[0] = start[0].size
            block.indices[0, :count] = start[0]
            block.values[0, :count] = start[1] / float(block.scales[0])
        for number in range(1, last + 1):
            if number > 1 or start is not None:
                self._jump(block)
                gradient = frame.gradient(block.sparse, block.c, block.z, block.remainder)
            else:
                gradient = block.z  # A step from a = 0 leaves it as it is.
            limits = (self.ranking, self._tail_factor, self._rtol, number == last)
            arguments = (gradient, *block.sparse, block.steps, block.state, *limits, *self._scratch)
            finished = plain_step(*arguments)
            if finished == len(block.rows):
                self._record(block, number, answers)
                break
            if finished:
                done = block.state["done"]
                self._record(block.take(done, "z"), number, answers)
                block = block.take(~done)
        return answers

    def _jump(self, block: _Block) -> None:
        while True:
            self._fit(block)
            if not prune(*block.sparse, self._settings.nonneg, self._rtol / 4):
                return

    def _fit(self, block: _Block) -> None:
        frame, s, count = self.frame, self.s, len(block.rows)
        work = np.empty((count, 3, s), frame.dtype)
        problem = (block.z, *block.sparse, work, block.state, self._exact)
        if s <= frame.gram_limit:
            triangles = np.empty((count, s * (s + 1) // 2), frame.dtype)
            frame.fill_gram(block.indices, block.counts, triangles)
            fit_with_gram(triangles, *problem, _MOST_FIT_STEPS)
            return
        vectors = block.values.copy()
        for step in range(_MOST_FIT_STEPS):
            frame.forward_sparse(block.indices, vectors, block.counts, block.remainder)
            if not fit_step(frame.adjoint(block.remainder), *problem, step == 0, vectors):
                return

    def _record(self, block: _Block, rounds: int, answers: Answers) -> None:
        model, state = self.frame.predict(*block.sparse, block.c, block.remainder), block.state
        residual = _relative_misfit(model, block.scales, block.b)
        exact = residual <= self._rounding
        if (weights := self.frame.row_weights) is not None:
            # Heavy rows alone decide the residual, but light ones can expose a wrong answer too.
            weighted = _relative_misfit(model * weights, block.scales, block.b * weights)
            exact &= weighted <= self._rounding
        with np.errstate(over="ignore", invalid="ignore"):
            block.values *= block.scales[:, None]
        finite = np.isfinite(block.values).all(axis=1) & np.isfinite(state["change"])
        scalars = answers.scalars[block.rows]
        scalars["status"][state["converged"]] = Status.CONVERGED
        scalars["status"][~finite] = Status.NON_FINITE
        scalars["feasible"] = finite & (exact | (residual <= (self._settings.noise or -1.0)))
        scalars["iterations"], scalars["residual"] = rounds, residual
        scalars["change"], scalars["gap"] = (
            state["change"] * block.scales,
            state["gap"] * block.scales,
        )
        scalars["lam"] = 1 - 1 / np.minimum(block.steps, DEFAULT_STEP)
        answers[block.rows] = Answers(*block.sparse, scalars)


def _relative_misfit(model: Array, scales: Array, b: Array) -> Array:
    misfit = np.empty(len(b))
    relative_misfit(
        as_reals(model.astype(b.dtype, copy=False)), scales, read_only(as_reals(b)), misfit
    )
    return misfit
