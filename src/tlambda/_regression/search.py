"""Which features to fit each target with: at one sparsity or tolerance, or along a path."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tlambda._recovery.settings import Demands, Settings
from tlambda._regression import batches, hidden
from tlambda._regression.design import Design
from tlambda._regression.stepper import EXACT, NO_FEATURES, NO_GOAL, Fit, Stepper, Target
from tlambda._types import Array

_SWEEPS = {"fast": 1, "auto": 3, "thorough": 10}
# All subsets are tried if that takes at most so many steps, of some 0.2 µs each.
_MOST_STEPS = {"fast": 2**9, "auto": 2**15, "thorough": 2**22}
_SHORTLIST = 1024
_LONGEST_BASIS = 504  # among shortlists; a step costs its square
_LAST_SHORTLISTS = 4  # that may follow once the fit is full
_EMPTY = Fit(NO_FEATURES, np.empty(0), 1.0)


@dataclass(frozen=True)
class Search:
    design: Design
    limit: int  # the most features
    positive: bool
    effort: str

    @property
    def needs_shortlists(self) -> bool:
        """A stepper holds a dense row of all features for each that it chooses."""
        return self.design.is_sparse and self.design.size > 2 * _SHORTLIST

    def fits(self, samples: Array, goals: Array) -> list[Fit]:
        """For rows of unit norm. A goal is the misfit at which to stop, or NO_GOAL."""
        if self.needs_shortlists:
            return [*map(self._by_shortlists, samples, goals)]
        expected = len(samples) * (self.limit if goals[0] < 0 else 4)
        stepper = Stepper(self.design, self.limit, self.positive, 2 * expected)
        targets = [*map(Target, samples, self.design.correlate(samples), goals)]
        fits, doubtful = [], []
        for row, target in enumerate(targets):
            stepper.start(target)
            stepper.grow(self.limit)
            history = stepper.history()
            fit = self._with_omp(self._polished(stepper), stepper, target)
            fit, is_best = self._with_all_subsets(fit, stepper, target)
            fits.append(fit)
            if not is_best and self._may_have_missed(fit, *history):
                doubtful.append(row)
        if doubtful:
            longest = max(fits[row].at.size for row in doubtful)
            seeds = self._recovered(samples[doubtful], goals[doubtful], longest)
            for row, seed in zip(doubtful, seeds, strict=True):
                stepper.start(targets[row])
                stepper.grow(self.limit, seed)
                fits[row] = self._improved(fits[row], stepper, goals[row])
        return fits

    def rank_is_below(self, count: int) -> bool:
        if self.design.most < count or self.needs_shortlists:
            return self.design.most < count
        return Stepper(self.design, count, False, count).rank(count) < count

    def path(self, samples: Array) -> Iterator[Fit]:
        """Fits that each grow from the last, by one feature or by a batch, while that helps."""
        fit = _EMPTY
        while (count := fit.at.size) < self.limit:
            if self.needs_shortlists and count >= _LONGEST_BASIS:
                yield from batches.growth(
                    self.design, samples, fit, self.limit, NO_GOAL, self.positive
                )
                return
            stepper, pool, reach = self._stage(samples, NO_GOAL, fit)
            for limit in range(count + 1, reach + 1):
                stepper.grow(limit)
                if (grown := stepper.rough_fit()).at.size < limit:
                    break
                yield (fit := grown._replace(at=pool[grown.at]))
            if fit.at.size == count or not self.needs_shortlists:
                return

    def _is_unique(self, fit: Fit) -> bool:
        return fit.misfit <= EXACT and 2 * fit.at.size < self.design.most

    def _may_have_missed(self, fit: Fit, at: Array, misfits: Array) -> bool:
        design = self.design
        is_wide = design.size > design.roots.size
        if self.effort == "fast" or design.is_sparse or not is_wide or self._is_unique(fit):
            return False
        return at.size > 1 and (
            self.effort == "thorough" or hidden.is_plausible(design, at, misfits)
        )

    def _recovered(self, samples: Array, goals: Array, longest: int) -> list[Array]:
        if goals[0] < 0:
            demands = Demands(s=self.limit)
        else:
            demands = Demands(misfit=goals**0.5, most=min(longest, self.design.most // 2))
        settings = Settings.checked(self.positive, self.effort)
        return hidden.recovered(self.design, samples, settings, demands)

    def _with_omp(self, best: Fit, stepper: Stepper, target: Target) -> Fit:
        """Now and then OMP is luckier, on the features as they are or standardised."""
        for emphasis in self._emphases:
            if self._is_unique(best):
                break
            stepper.start(target)
            is_met = best.misfit <= target.goal
            stepper.grow(best.at.size if is_met else self.limit, emphasis=emphasis)
            best = self._improved(best, stepper, target.goal)
        return best

    def _with_all_subsets(self, fit: Fit, stepper: Stepper, target: Target) -> tuple[Fit, bool]:
        """The best fit of all, if they are few enough to try; and whether they were."""
        is_met = fit.misfit <= target.goal
        s = fit.at.size if is_met else self.limit
        if s > self._most_to_try or self._is_unique(fit):
            return fit, False
        while s > 1:  # A single forward step finds the best of one.
            trial = stepper.best_subset(s)
            fit = trial if _beats(trial, fit, target.goal) else fit
            if trial.misfit > target.goal:
                break
            s = min(s, fit.at.size) - 1
        return fit, True

    @functools.cached_property
    def _most_to_try(self) -> int:
        """The largest s with few enough subsets. The last feature of each takes no step."""
        n, steps = self.design.size, 0.0
        for s in range(1, self.limit + 1):
            steps += math.comb(n, s - 1) * (1 + n / 64)
            if steps > _MOST_STEPS[self.effort]:
                return s - 1
        return self.limit

    @functools.cached_property
    def _emphases(self) -> list[Array]:
        gains = self.design.gains
        lengths = np.divide(gains[gains > 0].min(), gains, out=0 * gains, where=gains > 0)
        is_standard = (lengths[gains > 0] > 1 - 1e-12).all()
        return [np.ones(gains.size)] + ([] if is_standard else [lengths**2])

    def _polished(self, stepper: Stepper) -> Fit:
        stepper.swap(_SWEEPS[self.effort])
        return stepper.fit()

    def _improved(self, best: Fit, stepper: Stepper, goal: float) -> Fit:
        if self.effort != "thorough" and not _beats(stepper.fit(), best, goal):
            return best
        return fit if _beats(fit := self._polished(stepper), best, goal) else best

    def _stage(self, samples: Array, goal: float, fit: Fit) -> tuple[Stepper, Array, int]:
        """A stepper that holds `fit`, the features that it sees, and how many it should reach."""
        design, pool, reach = self.design, np.arange(self.design.size), self.limit
        if self.needs_shortlists:
            reach = min(reach, 2 * fit.at.size + 8)
            scores = design.correlate(samples - design.combine(fit.at, fit.x))
            scores = scores if self.positive else np.abs(scores)
            scores[fit.at] = np.inf
            length = min(design.size, reach + max(reach, _SHORTLIST))
            pool = np.sort(np.argpartition(-scores, length - 1)[:length])
            design = design[pool]
        stepper = Stepper(design, reach, self.positive, reach)
        stepper.start(Target(samples, design.correlate(samples), goal))
        stepper.grow(fit.at.size, np.searchsorted(pool, fit.at))
        return stepper, pool, reach

    def _by_shortlists(self, samples: Array, goal: float) -> Fit:
        """Grow in stages, each among the features that correlate best with the last residual."""
        best, rounds_left = _EMPTY, _LAST_SHORTLISTS
        while rounds_left and best.misfit > EXACT:
            if self.limit > best.at.size >= _LONGEST_BASIS and best.misfit > goal:
                return batches.extended(self.design, samples, best, self.limit, goal, self.positive)
            stepper, pool, reach = self._stage(samples, goal, best)
            stepper.grow(reach)
            fit = stepper.rough_fit()
            is_growing = best.at.size < fit.at.size < self.limit and fit.misfit > max(goal, 1e-12)
            if not is_growing:
                fit, rounds_left = self._polished(stepper), rounds_left - 1
                if not _beats(fit, best, goal):
                    break
            best = fit._replace(at=pool[fit.at])
        return best


def _beats(new: Fit, old: Fit, goal: float) -> bool:
    """Of two fits that meet the goal, the shorter is the better."""
    if max(new.misfit, old.misfit) <= max(goal, EXACT) and new.at.size != old.at.size:
        return new.at.size < old.at.size
    return old.misfit > EXACT and new.misfit < old.misfit * (1 - 1e-10)
