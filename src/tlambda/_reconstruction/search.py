"""Signals in a basis, behind an operator without orthonormal rows.

The weight falls from round to round, and each problem keeps the state that best predicts some
withheld samples. From there, the last steps take all samples. Problems share the steps, but none
depends on its neighbours.
"""

import math
import threading

import numpy as np

from tlambda._batches import Columns
from tlambda._operators.base import Operator
from tlambda._reconstruction.maps import Maps
from tlambda._reconstruction.model import Model
from tlambda._reconstruction.noise import samples_to_withhold
from tlambda._reconstruction.splitting import Splitting
from tlambda._reconstruction.system import system_of
from tlambda._reconstruction.units import row_norms
from tlambda._result import Status
from tlambda._types import Array

_ROUND, _MOST_STEPS = 4, 900
_USUAL_STEPS = 80  # Beyond these, only an answer that plainly moves gets more.
_SEARCH_SHARE = 0.8  # of the steps
_MOST_WITHHELD = 2000

# In units of the signal's contrast. An edge of the faint height is shrunk half as hard.
_FIRST_WEIGHT, _LEAST_WEIGHT = 4.0, 4e-5
_THRESHOLD = 0.2
_FAINT_EDGE = 0.14
_PLAINLY_MOVING = 0.05

# Withheld samples do not show how much noise the answer has copied from the others. So this
# share of the amount by which those fit better counts against a weight.
_COST_OF_COPYING = 0.08
# Factors on that score: a gain, one that is worth more sharpening, and one that shows the best
# weight to be far off.
_GAIN, _STEADY_GAIN, _LARGE_GAIN = 0.995, 0.95, 0.7
# Sharpening turns texture into patches, so it must gain this share over √(withheld samples).
_BY_CHANCE = 0.8
_PATIENCE = 2  # rounds without a gain
_STRIDE, _LONG_STRIDE = 2.0, 3.0
# The fitted samples' error over the withheld ones', below which a lower weight changes nothing.
_INTERPOLATING = 0.1
# Above this, and while the score stays flat, the weight may still be too high to let a texture in.
_NOT_YET_COPYING, _FLAT = 0.8, 1.02
_TAKEN_EFFECT = 0.5  # A weight only falls once this share of the misfit is due to it.
_AT_REST = 0.015  # what a round may move the answer, over the error that the samples leave open


class Search:
    """A route of `Job`. `data` is problems × channels × m, each problem's of a size near 1."""

    def __init__(self, op: Operator, model: Model, maps: Maps | None, data: Array) -> None:
        self._system, count = system_of(op, model, maps), len(data)
        self._data = data = data * self._system.row_weights
        self.units, self.forward = np.full(count, 1 / self._system.gain), self._system.measure
        self._most_steps = model.settings.max_iter or _MOST_STEPS
        self._usual_steps = model.settings.max_iter or _USUAL_STEPS
        self._steps = max(1, min(_ROUND, self._most_steps // 12))
        self._withheld = samples_to_withhold(data.shape[2], _MOST_WITHHELD)
        self._system.withhold(self._withheld)
        self._splitting = Splitting(self._system, model, data)
        self._splitting.start_smooth()
        self.iterate = self._splitting.x
        self._contrast = _contrast(self.iterate)
        self._splitting.thresholds[:] = _THRESHOLD * self._contrast
        self._weights = _FIRST_WEIGHT * self._system.density * self._contrast
        self._least = _LEAST_WEIGHT * self._system.density * self._contrast
        self._scores, self._iterations = np.full(count, np.inf), np.zeros(count, np.int64)
        self._abandoned = threading.Event()
        self._best = [part.copy() for part in self._state()]

    def start(self) -> Array:
        return self.iterate.copy()

    @property
    def change(self) -> float:
        return self._splitting.change

    def solve(self, given: Array | None, abandoned: threading.Event) -> Columns:
        """Each problem's "x", "weight", "status" and "iterations"."""
        self._abandoned = abandoned
        if given is not None:
            self._least = np.where(given > 0, given, self._least)
        if given is None and self._withheld.size:
            self._look_for_gains(self._scores.copy(), is_sharp=False)
        else:
            self._go_down_to_the_least()
        self._go_back()
        if self._withheld.size:  # Sparing the edges found so far may find the rest.
            self._splitting.forget_directions()
            self._splitting.sharpness[:] = 1 / (_FAINT_EDGE * self._contrast)
            chance = _BY_CHANCE / math.sqrt(self._withheld.size)
            self._look_for_gains((1 - chance) * self._scores, is_sharp=True)
            self._go_back()
        return self._finish()

    def _state(self) -> list[Array]:
        return [self._weights, self._scores, *self._splitting.state()]

    def _keep(self, rows: Array) -> None:
        for best, now in zip(self._best, self._state(), strict=True):
            best[rows] = now[rows]

    def _go_back(self) -> None:
        for best, now in zip(self._best, self._state(), strict=True):
            now[...] = best

    def _may_go_on(self, active: Array, limit: float) -> Array:
        return active & (self._iterations + self._steps <= limit) & (not self._abandoned.is_set())

    def _advance(self, active: Array) -> None:
        self._splitting.advance(self._weights, self._steps)
        self._iterations[active] += self._steps

    def _judge(self) -> Array:
        """Set the scores; return the error of the fitted samples over that of the withheld ones.

        Errors are mean moduli, as squares would heed only a few strong samples.
        """
        misfit = np.linalg.norm(self._data - self._system.forward(self.iterate), axis=1)
        fitted = withheld = np.delete(misfit, self._withheld, axis=1).mean(axis=1, dtype=float)
        if self._withheld.size:
            withheld = misfit[:, self._withheld].mean(axis=1, dtype=float)
        self._scores[:] = withheld + _COST_OF_COPYING * (withheld - fitted)
        return np.asarray(fitted / withheld)

    def _look_for_gains(self, to_beat: Array, *, is_sharp: bool) -> None:
        """Lower the weights while the scores fall, and keep each state that beats its mark."""
        last, idle, active = (
            self._scores.copy(),
            np.zeros(len(to_beat)),
            np.ones(len(to_beat), bool),
        )
        while (active := self._may_go_on(active, _SEARCH_SHARE * self._usual_steps)).any():
            self._advance(active)
            ratio, settled = self._judge(), self._splitting.settled_share()
            better = active & (self._scores < _GAIN * to_beat)
            if is_sharp:  # Otherwise it would only undo a weight that the caller set high.
                better &= ratio < _NOT_YET_COPYING
            self._keep(better)
            to_beat[better] = self._scores[better]
            progress, last = self._scores / last, np.fmin(self._scores, last)
            is_due, is_low_enough = settled > _TAKEN_EFFECT, ratio * settled < _INTERPOLATING
            if is_sharp:
                gains = progress < _STEADY_GAIN
            else:
                gains = progress < np.where(ratio > _NOT_YET_COPYING, _FLAT, _GAIN)
                active &= ~(is_due & is_low_enough)
            idle = np.where(gains, 0, idle + 1)
            active &= idle < _PATIENCE
            stride = np.where(progress < _LARGE_GAIN, _LONG_STRIDE, _STRIDE)
            lower = active & is_due & ~is_low_enough
            self._weights[lower] = np.maximum(self._weights / stride, self._least)[lower]

    def _go_down_to_the_least(self) -> None:
        active = np.ones(len(self._data), bool)
        while (active := self._may_go_on(active, _SEARCH_SHARE * self._usual_steps)).any():
            np.maximum(self._weights, self._least, out=self._weights)
            self._advance(active)
            self._judge()
            self._keep(active)
            active &= self._weights > self._least
            self._weights /= _LONG_STRIDE
        self._best[0][:] = self._least  # even if the steps ran out before

    def _finish(self) -> Columns:
        self._splitting.take_all_samples()
        x, active = self._splitting.answer(), np.ones(len(self._data), bool)
        status = np.full(len(x), Status.MAX_ITER, np.uint8)
        left_open = self._scores * math.sqrt(self._data.shape[2] / self._system.density)
        plainly = _PLAINLY_MOVING * self._contrast * math.sqrt(x[0, 0].size)
        plainly *= self._usual_steps >= _USUAL_STEPS
        has_seen_all = False  # The new samples need a round to take effect.
        while (active := self._may_go_on(active, self._most_steps)).any():
            self._advance(active)
            answer = self._splitting.answer()
            moved, x[active] = row_norms(answer - x), answer[active]
            is_late = self._iterations + self._steps > self._usual_steps
            rests = (
                active & has_seen_all & (moved <= np.fmax(_AT_REST * left_open, is_late * plainly))
            )
            status[rests], has_seen_all = Status.CONVERGED, True
            active &= ~rests & np.isfinite(moved)
        if self._abandoned.is_set():
            status[status != Status.CONVERGED] = Status.STOPPED
        return {"x": x, "weight": self._weights, "status": status, "iterations": self._iterations}


def _contrast(signals: Array) -> Array:
    """The standard deviation of each problem's entries, but well above their rounding."""
    x = signals.reshape(*signals.shape[:2], -1)
    rounding = 1e4 * np.finfo(x.dtype).eps * row_norms(x)
    spread = np.maximum(row_norms(x - x.mean(axis=2, keepdims=True)), rounding)
    return np.where(spread > 0, spread, 1.0) / math.sqrt(x.shape[2])
