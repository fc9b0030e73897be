"""Drives the stepwise kernels on a design, and gives them the Gram rows that they ask for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tlambda._machine import require_memory
from tlambda._regression.design import Design
from tlambda._types import Array
from tlambda.kernels import _stepwise
from tlambda.kernels._stepwise import BLUR, BY_DISTANCE, BY_GAIN, DONE, PAUSED, TALLY, Steps

NO_FEATURES = np.empty(0, np.int64)
NO_GOAL = -np.inf
EXACT = 1e-20  # a misfit, relative to the target's energy
_LARGEST_GRAM = 2**25  # entries, unless the table itself has more
_CANCELLING = 1e3  # a squared norm of x at which the normal equations have lost digits


class Target(NamedTuple):
    samples: Array  # of unit norm
    correlations: Array
    goal: float  # the misfit at which to stop, or NO_GOAL


class Fit(NamedTuple):
    at: Array
    x: Array
    misfit: float


class Stepper:
    """One thread's fit, of up to `most` features. It will read about `expected` Gram rows."""

    def __init__(self, design: Design, most: int, positive: bool, expected: int) -> None:
        self.design, n, places = design, design.size, most + 1
        require_memory(8 * places * (2 * n + places), f"choosing {most} of {n} features")
        self._steps = Steps(
            np.empty((places, n)),
            np.empty((places, places)),
            np.zeros(places),
            np.zeros(places),
            np.zeros(places, np.int64),
            np.empty(n),
            np.empty(n),
            np.empty(n, bool),
            design.blurs,
            np.empty((3, max(n, places))),
            np.zeros(1, TALLY),
            positive,
            # Equal terms, as in one-hot columns, round alike: a sum can be off by their number.
            1 / (BLUR * (8 + design.roots.size / 8)),
        )
        self._gram, self._row_of = np.empty((min(n, 2 * places + 16), n)), np.full(n, -1)
        self._fetched = 0
        self._take_whole_gram(expected)

    def _take_whole_gram(self, rows_needed: int) -> bool:
        m, n = self.design.matrix.shape
        # In its own rows: one matrix product is far faster than many, but has to be written out.
        cost = n / 3 if self.design.is_sparse else n * min(1 / 24 + 15 / m, 1 / 3)
        if rows_needed < cost or n * n > max(_LARGEST_GRAM, self.design.matrix.size):
            return False
        self._gram, self._row_of = self.design.gram, np.arange(n)
        return True

    def _run(self, step: Callable[..., int], *arguments: Any) -> None:
        while (j := step(self._steps, self._gram, self._row_of, *arguments)) != DONE:
            if j == self._steps.tally["doubted"][0]:
                self._confirm(j)
            elif j != PAUSED and not self._take_whole_gram(self._fetched):
                row = self._fetched % len(self._gram)
                if self._fetched > row:
                    self._row_of[self._row_of == row] = -1
                self._gram[row], self._row_of[j] = self.design.gram_row(j), row
                self._fetched += 1

    def _confirm(self, j: int) -> None:
        """The proposed basis vector must have unit norm, or its feature lies in the span."""
        steps, count = self._steps, self._steps.tally["count"][0]
        vector = self.design.combine(steps.at[: count + 1], steps.inverse[count, : count + 1])
        if abs(vector @ vector - 1) > 0.3:
            steps.d[j], steps.tally["doubted"] = 0.0, DONE

    def start(self, target: Target) -> None:
        steps, self._target = self._steps, target
        steps.c[:], steps.d[:], steps.is_barred[:] = target.correlations, 1.0, False
        steps.tally[0] = 1.0, target.goal, 0, 0, 0, 0, 0, DONE

    def grow(
        self,
        limit: int,
        seed: Array = NO_FEATURES,
        rule: int = BY_GAIN,
        emphasis: Array | None = None,
    ) -> None:
        """A seed is for a fit that has just started."""
        now, goal = self._steps.tally[0], self._target.goal
        now["seeded"], now["budget"] = 0, 4 * limit + 64  # Positive fits also lose features.
        emphasis = self._steps.d if emphasis is None else emphasis
        self._run(_stepwise.grow, seed, limit, rule, emphasis)
        # The kernel stops within its rounding of the goal. From there, the samples decide.
        while goal >= 0 and (count := int(now["count"])) < limit and self.fit().misfit > goal:
            now["goal"] = NO_GOAL
            self._run(_stepwise.grow, seed, count + 1, rule, emphasis)
            now["goal"] = goal
            if now["count"] <= count:
                return

    def swap(self, sweeps: int) -> None:
        now = self._steps.tally[0]
        now["kept"], now["budget"] = 0, sweeps * now["count"]
        self._run(_stepwise.swap)

    def rank(self, limit: int) -> int:
        """Of the design, if that is below the limit."""
        self.start(Target(self.design.roots, np.zeros(self.design.size), NO_GOAL))
        self.grow(limit, rule=BY_DISTANCE)
        return self.rough_fit().at.size

    def history(self) -> tuple[Array, Array]:
        """The chosen features, and the misfit after each."""
        count = self._steps.tally[0]["count"]
        return self._steps.at[:count].copy(), 1 - np.cumsum(self._steps.y[:count] ** 2)

    def rough_fit(self) -> Fit:
        misfit, _, count, *_ = self._steps.tally.item(0)
        return Fit(self._steps.at[:count].copy(), self._steps.x[:count].copy(), misfit)

    def fit(self) -> Fit:
        """Refined on the samples themselves, where the Gram matrix leaves too few digits."""
        at, x, misfit = fit = self.rough_fit()
        size, pivots = 1 + x @ x, self._steps.inverse.diagonal()[: at.size]
        is_clear = min(misfit, abs(misfit - self._target.goal)) > 1e6 * BLUR * size
        if is_clear and max(size, (pivots**2).max(initial=0)) < _CANCELLING:
            return fit
        design, samples = self.design, self._target.samples
        inverse = np.tril(self._steps.inverse[: at.size, : at.size])
        residual = samples - design.combine(at, x)
        for _ in range(4):
            step = inverse @ design.correlate(residual)[at] @ inverse
            x = np.maximum(x + step, 0) if self._steps.positive else x + step
            residual = samples - design.combine(at, x)
            if step @ step < 1e-20 * size:
                break
        return Fit(at, x, float(residual @ residual))
