"""The best start, the average of the good ones and their agreement, in constant memory."""

import math
from dataclasses import dataclass

import numpy as np

from tlambda import _scaling
from tlambda._phase.model import Model, ring_frequencies
from tlambda._phase.plan import Plan
from tlambda._phase.result import PhaseResult
from tlambda._phase.shrinkwrap import handicapped
from tlambda._result import Status
from tlambda._types import Array

# Which starts are good is known only at the end. So they are summed by grades of their score, and
# a grade is dropped once it is too far behind the best.
_GRADE, _GOOD_GRADES = 1.08, 3
_NEGLIGIBLE_SCORE = 0.005

AGREEING = 0.98  # the correlation of two images that differ by a fifth


@dataclass
class _Sum:
    """Over some starts, aligned: their coefficients, those over their moduli, and their norms."""

    coefficients: Array
    phases: Array
    count: int
    norms: float
    squared_norms: float

    def add(self, other: "_Sum", model: Model, is_real: bool) -> None:
        move = model.best_move(other.coefficients, self.coefficients, is_real)
        self.coefficients += move(other.coefficients)
        self.phases += move(other.phases)
        self.count += other.count
        self.norms += other.norms
        self.squared_norms += other.squared_norms

    @property
    def agreement(self) -> float:
        """Σ⟨xᵢ, xⱼ⟩ / Σ‖xᵢ‖‖xⱼ‖ over all pairs."""
        most = self.norms**2 - self.squared_norms
        overlap = _scaling.norm(self.coefficients) ** 2 - self.squared_norms
        return min(max(overlap / most, 0.0), 1.0) if most > 0 else math.nan


class Consensus:
    """Takes the starts' results in order."""

    def __init__(self, plan: Plan, starts: int) -> None:
        self._plan, self._model, self._starts = plan, plan.model, starts
        self._scale = 0.0  # of the signals, from the first that is summed
        self._errors, self._iterations = np.empty(starts), np.empty(starts, np.int64)
        self._statuses = np.empty(starts, np.uint8)
        self._grades = np.empty((starts, 2), np.int64)
        self._leaders: list[tuple[tuple[int, float, float, int], PhaseResult]] = []
        self._sums: dict[tuple[int, int], _Sum] = {}

    def add(self, start: int, result: PhaseResult) -> None:
        self._errors[start], self._iterations[start] = result.error, result.iterations
        self._statuses[start] = result.status
        tier, score = _tier(result), self._score(result)
        is_graded = result.status != Status.GOAL_REACHED and math.isfinite(score)
        grade = (
            math.floor(math.log(math.hypot(score, _NEGLIGIBLE_SCORE), _GRADE)) if is_graded else 0
        )
        self._grades[start] = key = tier, grade
        self._leaders.append(((tier, score, result.error, start), result))
        self._leaders = sorted(self._leaders, key=lambda leader: leader[0])[:2]
        self._sums = {key: total for key, total in self._sums.items() if self._is_good(*key)}
        if self._starts > 1 and self._is_good(*key) and math.isfinite(score):
            if key in self._sums:
                self._sums[key].add(self._alone(result), self._model, self._is_real)
            else:
                self._sums[key] = self._alone(result)

    @property
    def _is_real(self) -> bool:
        return self._plan.is_real or self._plan.dtype.kind != "c"

    def _score(self, result: PhaseResult) -> float:
        """The error that a better image could avoid, with a handicap for a loose support."""
        plan = self._plan
        if not math.isfinite(result.error):
            return math.inf
        floor = plan.model.least_real_misfit if plan.is_real and self._starts > 1 else 0.0
        avoidable = math.sqrt(max(result.error**2 - floor**2, 0.0))
        if not plan.shrinkwrap or result.support is None:
            return avoidable
        return handicapped(avoidable, result.support, plan.most_pixels)

    def _is_good(self, tier: Array | int, grade: Array | int) -> Array:
        best_tier, best_grade = self._grades[self._leaders[0][0][-1]]
        return (tier == best_tier) & (grade < best_grade + _GOOD_GRADES)

    def _alone(self, result: PhaseResult) -> _Sum:
        self._scale = self._scale or _scaling.power_of_two(result.x)
        coefficients = self._model.coefficients(result.x / self._scale)
        norm = _scaling.norm(coefficients)
        return _Sum(coefficients, np.sign(coefficients), 1, norm, norm**2)

    def result(self) -> PhaseResult:
        (*_, start), best = self._leaders[0]
        best.best_start, best.errors = start, self._errors
        best.start_iterations, best.start_status = self._iterations, self._statuses
        best.good_starts = self._is_good(*self._grades.T)
        best.average, best.prtf_frequencies = best.x.copy(), ring_frequencies(best.x.shape)
        best.prtf = np.full(best.prtf_frequencies.size, math.nan)
        if not self._sums:
            return best
        total, *others = (self._sums[key] for key in sorted(self._sums))
        for other in others:
            total.add(other, self._model, self._is_real)
        if total.count > 1:
            wanted = self._alone(best).coefficients
            move = self._model.best_move(total.coefficients, wanted, self._is_real)
            average = (
                self._model.from_coefficients(move(total.coefficients) / total.count) * self._scale
            )
            best.average[...] = average.real if self._is_real else average
        elif math.isfinite((runner_up := self._leaders[1][1]).error):
            total.add(self._alone(runner_up), self._model, self._is_real)
        else:
            return best
        moduli = np.abs(total.coefficients) * np.float64(self._scale / total.count)
        best.agreement = total.agreement
        best.prtf = self._model.prtf(moduli, np.abs(total.phases) / total.count)
        return best


def _tier(result: PhaseResult) -> int:
    """A start of a lower tier is better, whatever its error."""
    if result.status == Status.NON_FINITE or not math.isfinite(result.error):
        return 3
    return {Status.GOAL_REACHED: 0, Status.UNDERDETERMINED: 2}.get(result.status, 1)
