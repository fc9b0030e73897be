"""The quick route: T_λ, with a jump to the fixed point on the current support after each step."""

import numpy as np

from tlambda._methods import DEFAULT_LAM
from tlambda._operators.dictionary import REAL, Dictionary
from tlambda._recovery.answers import Answers
from tlambda._recovery.case import Case
from tlambda._scratch import aligned_zeros
from tlambda._types import Array
from tlambda.kernels._fit import Slots
from tlambda.kernels._lanes import padded
from tlambda.kernels._rounds import Rules, take_rounds
from tlambda.kernels._select import selection_scratch
from tlambda.kernels._views import View

USUAL_STEP = 1 / (1 - DEFAULT_LAM)


def rounds(
    case: Case,
    limits: Array,
    start: Answers | None = None,
    *,
    descend: bool = False,
    most_rounds: int | None = None,
) -> Answers:
    """The judged fixed points that are reached from zero, or from `start`, which is used up.

    To `descend` is to take only short steps, which keep a good support.
    """
    dictionary, terms, s = case.dictionary, case.terms, int(limits.max())
    found = start or Answers.zeros(len(limits), s, dictionary.dtype)
    # For atoms of unit norm, only the whole support's size bounds the norm of its Gram matrix.
    usual, safe = (USUAL_STEP, 1.0) if dictionary.is_tight else (0.5, 0.5 / (s + 1))
    rules = Rules(
        terms.nonneg,
        terms.rtol,
        min(terms.rtol, terms.rounding) < 1e-6,
        terms.max_iter if most_rounds is None else min(most_rounds, terms.max_iter),
        max(safe, usual / 2) if descend else max(usual, 1 / dictionary.diagonal),
        usual,
        safe,
        dictionary.diagonal,
        dictionary.rank,
    )
    slots, view = workspace(case, s)
    take_rounds(view, slots, case.rows(found, limits), rules, terms.watch.state)
    terms.watch.check()
    return case.judged(found)


def workspace(case: Case, s: int) -> tuple[Slots, View]:
    dictionary, samples = case.dictionary, case.problems.c.shape[1]
    slots = dictionary.scratch.get("slots", lambda: _slots(dictionary, s, samples), s)
    return slots, dictionary.view(2 * s, case.terms.watch)


def _slots(dictionary: Dictionary, s: int, samples: int) -> Slots:
    room, stored = 2 * s + 1, min(s, dictionary.gram_limit)
    return Slots(
        aligned_zeros((room,), np.int64),
        aligned_zeros((4, 2 * stored + 1), np.int32),
        aligned_zeros((5, room), dictionary.dtype),
        aligned_zeros((room,), bool),
        aligned_zeros((stored + 1, padded(stored) + 16), dictionary.narrow_dtype),
        aligned_zeros((3, padded(2 * stored + 1)), dictionary.narrow_dtype),
        aligned_zeros((3, samples), REAL),
        *selection_scratch(s),
    )


def from_zero(case: Case) -> None:
    if not case.terms.fewest:
        case.offer(rounds(case, case.limits))
        return
    trial = case.afresh()
    _grow(trial, 2.0, descend=False)
    trim(trial)
    case.offer(trial.best)


def by_growth(case: Case) -> None:
    """A few entries at a time tell similar atoms apart, where taking s at once cannot."""
    trial = case.afresh()
    _grow(trial, 1 + 1 / 16, descend=True)
    trim(trial)
    case.offer(trial.best)


def _grow(case: Case, ratio: float, descend: bool) -> None:
    """Let s grow, each fit starting from the last, until one is good enough."""
    rows, found, s = np.arange(len(case.limits)), None, 0
    while rows.size:
        s, part = max(s + 1, int(s * ratio)), case[rows]
        found = rounds(part, np.minimum(part.limits, s), found, descend=descend)
        part.offer(found[np.arange(rows.size)])
        case.best[rows] = part.best
        is_done = found.outcomes["feasible" if case.terms.fewest else "is_exact"]
        going = ~is_done & (part.limits > s)
        rows, found = rows[going], found[going]


def trim(case: Case) -> None:
    """If the fewest entries are sought, bisect between none and those of each feasible answer."""
    if not case.terms.fewest:
        return
    too_few = np.zeros(len(case.limits), np.int64)
    s = case.best.counts - 1  # Without noise, this first try ends the search.
    while (going := case.best.outcomes["feasible"] & (s > too_few)).any():
        part = case[going]
        found = rounds(part, s[going], part.best.largest(s[going]))
        too_few[going] = np.where(found.outcomes["feasible"], too_few[going], s[going])
        part.offer(found)
        case.best[going] = part.best
        s = (too_few + case.best.counts) // 2


def refitted(case: Case, candidate: Answers) -> Answers:
    """The fit on a support that another route found, which T_λ has confirmed or improved."""
    trial = case.afresh()
    trial.offer(rounds(case, case.limits, candidate.largest(case.limits), descend=True))
    trial.best.outcomes["iterations"] += candidate.outcomes["iterations"]
    trim(trial)
    return trial.best
