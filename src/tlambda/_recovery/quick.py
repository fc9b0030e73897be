"""The quick route: T_λ with a jump to the fixed point on the current support after each step.

A block of problems moves in lockstep, so that Python's overhead is shared and transforms and
matrix products run on all rows at once. Rows leave the block as they finish.
"""

import math

import numpy as np

from tlambda._operators.frame import Frame
from tlambda._recovery.answers import SCALARS, Answers, Settings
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
from tlambda.kernels._select import ranking_for, selection_scratch

_MOST_FIT_STEPS = 500
_BLOCK_BYTES = 512 << 10  # of signals: about what stays in a core's cache
_GROUP_BYTES = 1 << 20  # of samples
_LARGEST_BLOCK, _LARGEST_GROUP = 64, 256


class _Block:
    """Some problems and how far they have come. Every attribute has one entry for each."""

    def __init__(self, frame: Frame, b: Array, s: int, step: float) -> None:
        count = len(b)
        self.rows, self.c = np.arange(count), frame.whiten(b)
        self.scales, self.state = np.empty(count), np.zeros(count, ROW_STATE)
        normalise(as_reals(self.c), step, self.scales, self.state)
        self.indices = np.zeros((count, s), np.int64)
        self.values = np.zeros((count, s), frame.dtype)
        self.counts = np.zeros(count, np.int64)
        self.remainder = np.empty_like(self.c)

    def __getitem__(self, chosen: Array | slice) -> "_Block":
        part = _Block.__new__(_Block)
        part.__dict__ = {name: array[chosen] for name, array in self.__dict__.items()}
        return part

    def update(self, part: "_Block") -> None:
        for name in ("state", "indices", "values", "counts", "remainder"):
            getattr(self, name)[part.rows] = getattr(part, name)

    @property
    def sparse(self) -> tuple[Array, Array, Array]:
        return self.indices, self.values, self.counts


class QuickRoute:
    """The route for one frame and one s. It owns scratch, so one thread at a time may use it."""

    def __init__(self, frame: Frame, s: int, settings: Settings, rounding: float) -> None:
        self.frame, self.s, self._settings, self._rounding = frame, s, settings, rounding
        self._rtol = settings.rtol or default_rtol(frame.dtype)
        self._exact = max(self._rtol / 100, float(np.finfo(frame.dtype).eps) / 2)
        self.ranking = ranking_for(False, settings.nonneg)
        self._scratch = (*selection_scratch(s), np.empty(s, frame.dtype))
        # About 2s entries of Gaussian noise exceed this many standard deviations.
        depth = math.log(max(1.0, frame.length / (2 * s + 16)))
        self._tail_factor = math.sqrt(depth) * (0.85 if frame.dtype.kind == "c" else 1.05)
        self._triangle = s * (s + 1) // 2 if s <= frame.gram_limit else 0
        row_bytes = max(frame.length, self._triangle) * frame.dtype.itemsize
        self._lockstep = _LARGEST_BLOCK  # a power of four, as the transforms are planned
        while self._lockstep > 1 and self._lockstep * row_bytes > _BLOCK_BYTES:
            self._lockstep //= 4
        # The most rows that `solve` should get: enough to share the set-up and the records.
        samples = frame.sample_size * frame.sample_dtype.itemsize
        self.group = max(self._lockstep, min(_LARGEST_GROUP, _GROUP_BYTES // samples))

    def solve(
        self, b: Array, start: tuple[Array, Array] | None = None, *, descend: bool = False
    ) -> Answers:
        """Solve finite rows of `b`. A single row may start from given positions and values.

        To `descend` is to take only short steps, which never raise the misfit.
        """
        step = 1.0 if descend else max(DEFAULT_STEP, self.frame.step)
        group = _Block(self.frame, b, self.s, step)
        if start is not None:
            count = group.counts[0] = start[0].size
            group.indices[0, :count] = start[0]
            group.values[0, :count] = start[1] / float(group.scales[0])
        for first in range(0, len(b), self._lockstep):
            self._take_rounds(group, group[first : first + self._lockstep], start is not None)
        return self._record(group, b)

    def _take_rounds(self, group: _Block, block: _Block, has_start: bool) -> None:
        frame, last, is_view = self.frame, self._settings.max_iter, True
        z = frame.back_projection(block.c)
        for number in range(1, last + 1):
            if number > 1 or has_start:
                self._jump(block, z)
                gradient = frame.gradient(block.sparse, block.c, z, block.remainder)
            else:
                gradient = z  # A step from a = 0 leaves it as it is.
            limits = (self.ranking, self._tail_factor, self._rtol, number == last)
            arguments = (gradient, *block.sparse, block.state, *limits, *self._scratch)
            if not (finished := plain_step(*arguments)):
                continue
            if gradient is z:
                block.remainder[...] = block.c
            if not is_view:
                group.update(block)
            if finished == len(z):
                return
            going = ~block.state["done"]
            block, z, is_view = block[going], z[going], False

    def _jump(self, block: _Block, z: Array) -> None:
        while True:
            self._fit(block, z)
            if not prune(*block.sparse, self._settings.nonneg, self._rtol / 4):
                return

    def _fit(self, block: _Block, z: Array) -> None:
        frame, count = self.frame, len(z)
        work = np.empty((count, 3, self.s), frame.dtype)
        problem = (z, *block.sparse, work, block.state, self._exact)
        if self._triangle:
            triangles = np.empty((count, self._triangle), frame.dtype)
            frame.fill_gram(block.indices, block.counts, triangles)
            fit_with_gram(triangles, *problem, _MOST_FIT_STEPS)
            return
        product, vectors = frame.gram_product(block.indices, block.counts), block.values.copy()
        for step in range(_MOST_FIT_STEPS):
            if not fit_step(product(vectors), *problem, step == 0, vectors):
                return

    def _record(self, group: _Block, b: Array) -> Answers:
        model, state = self.frame.predict(*group.sparse, group.c, group.remainder), group.state
        residual = _relative_misfit(model, group.scales, b)
        evened = residual
        if (weights := self.frame.row_weights) is not None:
            # Heavy rows alone decide the residual, but light ones can expose a wrong answer too.
            evened = _relative_misfit(model * weights, group.scales, b * weights)
        exact = np.maximum(residual, evened) <= self._rounding
        scalars = np.empty(len(b), SCALARS)
        with np.errstate(over="ignore", invalid="ignore"):
            group.values *= group.scales[:, None]
            scalars["change"] = state["change"] * group.scales
            scalars["gap"] = state["gap"] * group.scales
        finite = np.isfinite(group.values).all(axis=1) & np.isfinite(state["change"])
        ending = np.where(state["converged"], Status.CONVERGED.value, Status.MAX_ITER.value)
        scalars["status"] = np.where(finite, ending, Status.NON_FINITE.value)
        scalars["feasible"] = finite & (exact | (residual <= (self._settings.noise or -1.0)))
        scalars["iterations"], scalars["residual"] = state["rounds"], residual
        scalars["evened"] = evened
        scalars["lam"] = 1 - 1 / np.minimum(state["step"], DEFAULT_STEP)
        return Answers(*group.sparse, scalars)


def _relative_misfit(model: Array, scales: Array, b: Array) -> Array:
    misfit = np.empty(len(b))
    relative_misfit(
        as_reals(model.astype(b.dtype, copy=False)), scales, read_only(as_reals(b)), misfit
    )
    return misfit
