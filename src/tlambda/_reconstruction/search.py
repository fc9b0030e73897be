"""Signals in a basis, behind an operator without orthonormal rows.

The weight falls from round to round, and each problem keeps the state that best predicts some
withheld samples. From there, the last steps take all samples. Problems share the steps, but none
depends on its neighbours.
"""

import math
import threading
from typing import NamedTuple

import numpy as np

from tlambda._batches import Columns
from tlambda._operators.base import Operator
from tlambda._operators.nonuniform import NonuniformFourier
from tlambda._reconstruction.edges import Strength
from tlambda._reconstruction.maps import Maps
from tlambda._reconstruction.model import Model
from tlambda._reconstruction.penalties import Details
from tlambda._reconstruction.prox import prox_of
from tlambda._reconstruction.units import row_norms
from tlambda._reconstruction.validation import caution, prediction_errors, samples_to_withhold
from tlambda._result import Status
from tlambda._sets.wavelet import long_axes
from tlambda._types import Array


class _Budget(NamedTuple):
    steps: int = 80  # Beyond these, only an answer that plainly moves gets more.
    plainly: float = 0.05  # what it then moves in a round, over its contrast
    round: int = 4  # steps with one weight
    search_share: float = 0.7  # of the steps
    patience: int = 3  # lower weights without a gain that end the search
    cost_of_growth: float = 0.0  # the power of the contrast in an answer's score


_USUAL = _Budget()
# Coils off the grid see the centre many times over. Twice the steps gain up to an eighth.
_SPOKES = _Budget(steps=42, round=3, search_share=0.8)
# Weak directions of an operator come in slowly, and only at much lower weights.
_ILL_CONDITIONED = _Budget(steps=400, plainly=0.005, patience=16, cost_of_growth=0.1)
_MOST_STEPS = 900
_FIRST_STIFFNESS, _FIRST_STEPS = 2.0, 3
_REWEIGH_EVERY = 2  # steps; more often gains nothing

# Weights, in units of the signal's contrast. The first leaves little but its mean.
_FIRST_WEIGHT = 8.0
# The threshold and the faintest detail fall with the weight, down to that of `_FINEST`: a penalty
# that spares edges from the start would keep those of the first rough fit.
_THRESHOLD, _FAINT, _FINEST = 0.22, 0.25, 1e-3

_BY_CHANCE = 0.035  # A gain must exceed this share over √(withheld samples).
_LARGE_GAIN = 0.8  # a factor on the error that shows the best weight to be far off
_STRIDE, _LONG_STRIDE = 2.0, 3.0
_LAG = 1.15  # A state lags behind the falling weight, and so belongs to a higher one.
_TAKEN_EFFECT = 0.4  # A weight only falls once this share of the misfit is due to it.
_AT_REST = 0.03  # what a round may move the answer, over the error that the samples leave open


class Search:
    """A route of `Job`. `data` is problems × channels × m, each problem's of a size near 1."""

    def __init__(self, op: Operator, model: Model, maps: Maps | None, data: Array) -> None:
        settings, count = model.settings, len(data)
        self._details, self._nonneg = Details(model, count), settings.nonneg
        self._prox = prox = prox_of(op, model, maps, data, self._details)
        self._system, self._data, self.iterate = prox.system, prox.data, prox.x
        self.units, self.forward = np.full(count, 1 / self._system.gain), self._system.measure
        budget = _SPOKES if model.has_maps and isinstance(op, NonuniformFourier) else _USUAL
        self._budget = budget = _ILL_CONDITIONED if self._system.is_ill_conditioned else budget
        if steps := settings.max_iter:  # A run that is cut short must come to rest to converge.
            plainly = budget.plainly * (steps >= budget.steps)
            self._budget = budget._replace(steps=steps, plainly=plainly)
        self._most_steps = settings.max_iter or _MOST_STEPS
        self._steps = max(1, min(budget.round, self._most_steps // 12))
        self._search_steps = budget.search_share * self._budget.steps
        self._withheld = samples_to_withhold(data.shape[2])
        self._start_smooth()
        self._contrast = _contrast(self.iterate)
        self._unit_weight = self._system.density * self._contrast
        self._weights = _FIRST_WEIGHT * self._unit_weight
        self._least = float(np.finfo(data.dtype).eps) ** 0.75 * self._unit_weight
        self._errors, self._iterations = np.full(count, np.inf), np.zeros(count, np.int64)
        self._abandoned = threading.Event()
        self._best = [part.copy() for part in self._state()]

    def _start_smooth(self) -> None:
        """From a rough fit whose details are small, and that bridges the gaps between samples."""
        density, axes = self._system.density, len(long_axes(self.iterate.shape[2:]))
        gap = max(0, density ** (-1 / axes) - 1)  # in pixels, were the samples pixels
        stiffness = density * max(_FIRST_STIFFNESS, (2 * gap) ** 2)
        self._prox.restart(self._withheld)
        self._prox.stiffen(np.full(len(self.iterate), stiffness))
        for _ in range(_FIRST_STEPS):
            self._prox.step(-self._details.normal(self.iterate))
        self._details.start_at(self.iterate)

    def start(self) -> Array:
        return self.iterate.copy()

    @property
    def change(self) -> float:
        return float(np.linalg.norm(self._prox.move))

    def solve(self, given: Array | None, abandoned: threading.Event) -> Columns:
        """Each problem's "x", "weight", "status" and "iterations"."""
        self._abandoned = abandoned
        if given is not None:
            self._least = np.where(given > 0, given, self._least)
        is_stalled = np.zeros(len(self._data), bool)
        if given is None and self._withheld.size:
            is_stalled = self._look_for_gains() & self._system.is_ill_conditioned
            self._weights *= _LAG
            if self._data.shape[2] >= self.iterate[0, 0].size:
                cautious = self._weights * caution(self._misfit(), self._withheld)
                np.maximum(cautious, self._least, out=self._weights)
        else:
            self._go_down_to_the_least()
        answers = self._finish()
        answers["status"][is_stalled & (answers["status"] == Status.CONVERGED)] = Status.MAX_ITER
        return answers

    def _answer(self) -> Array:
        return np.maximum(self.iterate, 0) if self._nonneg else self.iterate.copy()

    def _state(self) -> list[Array]:
        return [self._weights, self._errors, *self._prox.state(), *self._details.state()]

    def _keep(self, rows: Array) -> None:
        for best, now in zip(self._best, self._state(), strict=True):
            best[rows] = now[rows]

    def _return_to_the_kept(self) -> None:
        for best, now in zip(self._best, self._state(), strict=True):
            now[...] = best

    def _may_go_on(self, active: Array, limit: float) -> Array:
        return active & (self._iterations + self._steps <= limit) & (not self._abandoned.is_set())

    def _advance(self, active: Array) -> None:
        weights = np.maximum(self._weights / self._unit_weight, _FINEST)
        thresholds = _THRESHOLD * weights**0.25
        strength = Strength(self._contrast, _FAINT * np.minimum(weights, 1), thresholds)
        self._prox.stiffen(self._weights / (thresholds * self._contrast))
        for step in range(self._steps):
            reweighs = step % _REWEIGH_EVERY == 0
            self._prox.step(self._details.relax(self.iterate, strength, reweighs=reweighs))
        self._iterations[active] += self._steps

    def _misfit(self) -> Array:
        return np.asarray(self._data - self._system.forward(self._answer()))

    def _predict(self) -> None:
        self._errors[:] = prediction_errors(self._misfit(), self._withheld)

    def _scores(self) -> Array:
        """No sample sees the noise that weak directions blow up, but the contrast shows it."""
        growth = np.maximum(_contrast(self.iterate) / self._contrast, 1)
        return np.asarray(self._errors * growth**self._budget.cost_of_growth)

    def _look_for_gains(self) -> Array:
        """Lower the weights while the errors fall, and end at the best state.

        Returns the problems whose steps ran out before.
        """
        least_errors, idle = self._errors.copy(), np.zeros(len(self._errors))
        gain = 1 - _BY_CHANCE / math.sqrt(self._withheld.size * self._data.shape[1])
        while (active := self._may_go_on(idle < self._budget.patience, self._search_steps)).any():
            self._advance(active)
            self._predict()
            progress = (scores := self._scores()) / least_errors  # 0 at first
            self._keep(gains := active & (progress < gain))
            stride = np.where((progress > 0) & (progress < _LARGE_GAIN), _LONG_STRIDE, _STRIDE)
            is_due = self._prox.settled_share() > _TAKEN_EFFECT
            idle = np.where(gains, 0, idle + is_due)
            # The first round still shows the rough fit, and not its own weight.
            np.copyto(least_errors, scores, where=gains & (self._iterations > self._steps))
            self._weights[is_due] = np.maximum(self._weights / stride, self._least)[is_due]
        ran_out = (idle < self._budget.patience) & (self._weights > self._least)
        self._return_to_the_kept()
        return np.asarray(ran_out)

    def _go_down_to_the_least(self) -> None:
        active = np.ones(len(self._data), bool)
        while (active := self._may_go_on(active, self._search_steps)).any():
            np.maximum(self._weights, self._least, out=self._weights)
            self._advance(active)
            self._predict()
            self._keep(active)
            active &= self._weights > self._least
            self._weights /= _LONG_STRIDE
        self._return_to_the_kept()
        self._weights[:] = self._least  # even if the steps ran out before

    def _finish(self) -> Columns:
        self._prox.restart(withheld=np.empty(0, int))
        x, active = self._answer(), np.ones(len(self._data), bool)
        status = np.full(len(x), Status.MAX_ITER, np.uint8)
        left_open = self._errors * math.sqrt(self._data.shape[2] / self._system.density)
        plainly = self._budget.plainly * self._contrast * math.sqrt(x[0, 0].size)
        has_seen_all = False  # The new samples need a round to take effect.
        while (active := self._may_go_on(active, self._most_steps)).any():
            self._advance(active)
            answer = self._answer()
            moved, x[active] = row_norms(answer - x), answer[active]
            is_late = self._iterations + self._steps > self._budget.steps
            allowed = np.fmax(_AT_REST * left_open, is_late * plainly)
            rests = active & has_seen_all & (moved <= allowed)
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
