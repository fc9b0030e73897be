"""Some rows on their way through the routes, and the one judge of what a route offers."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tlambda._operators.dictionary import Dictionary, Problems
from tlambda._recovery.answers import Answers
from tlambda._types import Array
from tlambda._watch import Watch
from tlambda.kernels._answers import Rows, judge, open_rows
from tlambda.kernels._greedy import CANCELLING

# Evening out rows also blows up their rounding, by about as much as they may differ unnoticed.
_EVENED_LENIENCE = 300
_UNCONFIRMED = 1.2  # An answer that no step confirmed must be better by this factor.


@dataclass(frozen=True)
class Terms:
    """What holds for every row of a case."""

    nonneg: bool
    effort: str
    max_iter: int
    rtol: float
    rounding: float  # the residual of an exact fit
    storage_eps: float  # what the answer's dtype will round it by
    fewest: bool  # the limit is not s, but where the search for the smallest s ends
    watch: Watch


@dataclass
class Case:
    dictionary: Dictionary
    terms: Terms
    problems: Problems
    limits: Array  # the most non-zeros
    goals: Array  # the relative residual that the caller accepts
    ceilings: Array  # a misfit that the answer has been promised not to pass
    is_settled: Array  # no further route is needed, even if the fit is not exact
    best: Answers

    @classmethod
    def opened(
        cls, dictionary: Dictionary, terms: Terms, problems: Problems, limits: Array, goals: Array
    ) -> "Case":
        """With zero as the best answer so far."""
        rows = len(limits)
        best = Answers.zeros(rows, 0, dictionary.dtype)
        is_trivial, ceilings = np.empty(rows, bool), np.empty(rows)
        open_rows(
            problems.c,
            problems.norms,
            problems.floors,
            limits,
            goals,
            terms.fewest,
            best.outcomes,
            is_trivial,
            ceilings,
        )
        return cls(dictionary, terms, problems, limits, goals, ceilings, is_trivial, best)

    def among(self, rows: Array, action: Callable[["Case"], object]) -> None:
        """Act on the chosen rows alone."""
        if (count := np.count_nonzero(rows)) == len(rows):
            action(self)
        elif count:
            part = self[rows]
            action(part)
            self.best[rows] = part.best
            self.ceilings[rows], self.is_settled[rows] = part.ceilings, part.is_settled

    def __getitem__(self, rows: Array) -> "Case":
        rows = np.flatnonzero(rows) if rows.dtype.kind == "b" else rows
        by_row = ("problems", "limits", "goals", "ceilings", "is_settled", "best")
        return dataclasses.replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    def afresh(self) -> "Case":
        """The same rows, with no answer yet."""
        best = Answers.zeros(len(self.limits), 0, self.dictionary.dtype)
        return dataclasses.replace(self, best=best)

    def restated(self, dictionary: Dictionary) -> "Case":
        """The search for an exact fit in a restatement of the dictionary."""
        problems = dictionary.problems(self.problems.c.view(self.dictionary.dtype))
        return Case.opened(
            dictionary, self.terms, problems, self.limits, np.zeros(len(self.limits))
        )

    def tightened(self) -> "Case":
        """This case, restated with orthonormal rows unless it has them."""
        return self if self.dictionary.is_tight else self.restated(self.dictionary.whitened)

    def translated(self, found: Answers) -> Answers:
        """An answer of this restated case, in the units of the case that it restates."""
        with np.errstate(all="ignore"):
            values = (
                found.values
                * self.dictionary.factors[found.indices]
                * self.problems.scales[:, None]
            )
        return dataclasses.replace(found, values=np.nan_to_num(values, posinf=0, neginf=0))

    def rows(self, answers: Answers, limits: Array) -> Rows:
        answers.widen(int(limits.max()))
        return Rows(self.problems.c, limits, *answers.fits, answers.outcomes)

    @property
    def sparsities(self) -> Array:
        """The s that an answer has to be sought at."""
        if not self.terms.fewest:
            return self.limits
        return np.where(self.best.outcomes["feasible"], self.best.counts, self.limits)

    def judged(self, found: Answers) -> Answers:
        """`found`, with its residuals and what they mean filled in."""
        dictionary, problems, terms = self.dictionary, self.problems, self.terms
        outcomes = found.outcomes
        stored = dictionary.mean_weight * dictionary.diagonal * terms.storage_eps**2
        known = problems.norms, problems.floors, self.goals, (terms.rounding, stored)
        # Heavy rows alone decide the residual, but light ones can expose a wrong answer too.
        if judge(outcomes, found.counts, *known) and (
            (evened := dictionary.evened_residuals(problems, found.fits)) is not None
        ):
            outcomes["is_exact"] &= ~(evened > _EVENED_LENIENCE * terms.rounding)
            outcomes["feasible"] = outcomes["is_exact"] | (
                outcomes["is_within_goal"] & (self.goals > 0)
            )
        return found

    def offer(self, found: Answers) -> None:
        """Keep the better answer to each row, charged with the iterations of both."""
        new, old = found.outcomes, self.best.outcomes
        if not np.count_nonzero(spent := old["iterations"]):
            self.best = found
            return
        wins = self._costs(new) < self._costs(old) * (1 - 1e-9)
        tests = [(new["misfit"] <= self.ceilings, old["misfit"] <= self.ceilings)]
        tests.append((new["is_exact"], old["is_exact"]))
        if self.terms.fewest:
            tests.append((self._merit(found), self._merit(self.best)))
        for ours, theirs in tests:  # The last that tells them apart decides.
            wins = np.where(ours == theirs, wins, ours > theirs)
        wins |= spent == 0
        spent, has_failed = spent + new["iterations"], old["has_failed"].copy()
        self.best[wins] = found[wins]
        self.best.outcomes["iterations"], self.best.outcomes["has_failed"] = spent, has_failed

    def agrees_with(self, found: Answers) -> Array:
        """Whether `found` is the best answer again, to within what their residuals leave open."""
        apart = np.zeros((len(self.limits), self.dictionary.length), self.dictionary.dtype)
        for answers, sign in ((found, 1), (self.best, -1)):
            rows, slots = np.nonzero(np.arange(answers.indices.shape[1]) < answers.counts[:, None])
            apart[rows, answers.indices[rows, slots]] += sign * answers.values[rows, slots]
        distances = self.dictionary.diagonal * np.linalg.norm(apart, axis=1) ** 2
        return distances < np.minimum(found.outcomes["distance"], self.best.outcomes["distance"])

    @property
    def is_cancelling(self) -> Array:
        return self._cancellation(self.best.outcomes) > 1

    def _cancellation(self, outcomes: Array) -> Array:
        weight = self.dictionary.mean_weight * self.dictionary.diagonal
        with np.errstate(all="ignore"):
            return weight * (outcomes["size"] / (CANCELLING * self.problems.norms)) ** 2

    def _costs(self, outcomes: Array) -> Array:
        """Entries that cancel must lower the misfit in proportion to their squares."""
        costs = outcomes["misfit"] * np.clip(self._cancellation(outcomes), 1, 1e100)
        return np.fmin(costs * np.where(outcomes["converged"], 1, _UNCONFIRMED), np.inf)

    def _merit(self, answers: Answers) -> Array:
        return np.where(answers.outcomes["feasible"], -answers.counts, -np.inf)
