"""Problems in lockstep, in rounds of steps, with a new weight after each."""

import math
import threading
from abc import ABC, abstractmethod

import numpy as np

from tlambda._batches import Columns
from tlambda._reconstruction.model import Model
from tlambda._reconstruction.units import row_norms
from tlambda._reconstruction.weights import Weights
from tlambda._result import Status
from tlambda._types import Array

_FEWEST_STEPS = 16  # Before that the iterate may rest only because it has yet to gather speed.
# What a round may move an entry of the answer for the weight to fall, in units of the error that
# the weight allows.
_CALM = 1.0


class Rounds(ABC):
    """A route of `Job`. `density` is the mean of the diagonal of A*A."""

    _steps: tuple[int, int]  # a round, and at most
    _at_rest: float  # as `_CALM`, but to stop
    _at_the_minimum: float  # in its place, where the caller has posed a convex problem

    def __init__(self, model: Model, density: float, start: Array) -> None:
        self._model, self._density = model, density
        # Those still under way, and their signals as of the last round.
        self._problems, self._signals = np.arange(len(start)), start

    def start(self) -> Array:
        return self._signals.copy()

    @abstractmethod
    def _first_weights(self, given: Array | None) -> Weights: ...

    @abstractmethod
    def _advance(self, weights: Array, steps: int) -> Array:
        """Returns the new signals, which may be scratch."""

    def _allowed_errors(self, weights: Array) -> Array:
        return np.asarray(math.sqrt(math.prod(self._model.shape) / self._density) * weights)

    def solve(self, given: Array | None, abandoned: threading.Event) -> Columns:
        """Each problem's "x", "weight", "status" and "iterations"."""
        weights, count = self._first_weights(given), self._problems.size
        is_convex = given is not None and self._model.settings.basis is None
        at_rest = self._at_the_minimum if is_convex else self._at_rest
        most = self._model.settings.max_iter or self._steps[1]
        steps, taken = max(1, min(self._steps[0], most // 6)), 0
        answers = {
            "x": np.empty_like(self._signals),
            "weight": np.empty(count),
            "status": np.empty(count, np.uint8),
            "iterations": np.empty(count, np.int64),
        }
        while self._problems.size:
            used = weights.current
            signals = self._advance(used, min(steps, most - taken))
            taken = min(taken + steps, most)
            is_done = self._review(weights, signals, math.ceil((most - taken) / steps), at_rest)
            is_done &= taken >= _FEWEST_STEPS
            ends = is_done | (taken == most or abandoned.is_set())
            if ends.any():
                rows, status = (
                    self._problems[ends],
                    Status.MAX_ITER if taken == most else Status.STOPPED,
                )
                answers["x"][rows], answers["weight"][rows] = self._signals[ends], used[ends]
                answers["status"][rows] = np.where(is_done[ends], Status.CONVERGED, status)
                answers["iterations"][rows] = taken
                self._keep(others := np.flatnonzero(~ends))
                weights.keep(others)
        return answers

    def _keep(self, rows: Array) -> None:
        """Go on with these alone."""
        self._problems, self._signals = self._problems[rows], self._signals[rows]

    def _review(self, weights: Weights, signals: Array, rounds_left: int, at_rest: float) -> Array:
        """Set the next weights; return which problems are done."""
        self._signals -= signals
        moved = row_norms(self._signals) / self._allowed_errors(weights.current)
        self._signals[...] = signals
        # A weight should be reached with a round to spare.
        settled = weights.review(signals, moved < _CALM, max(1, rounds_left - 1))
        return np.asarray(settled & (moved < at_rest))
