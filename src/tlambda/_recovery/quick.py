"""The quick route: T_λ, with a jump to the fixed point on the current support after each step."""

import numpy as np

from tlambda._methods import DEFAULT_LAM
from tlambda._operators.dictionary import REAL, Dictionary
from tlambda._recovery.case import Case
from tlambda._scratch import aligned_zeros
from tlambda._types import Array, default_rtol
from tlambda.kernels._fit import PROGRESS, Slots
from tlambda.kernels._lanes import padded
from tlambda.kernels._rounds import Rules, take_rounds
from tlambda.kernels._rows import NEGLIGIBLE
from tlambda.kernels._select import selection_scratch

USUAL_STEP = 1 / (1 - DEFAULT_LAM)
_SLOW_GROWTH = 1 + 1 / 16
_RACING_SHARE = 1 / 16  # of the measurements: with fewer entries, a plain step leaves a quarter
_NARROW_RTOL = 1e-6  # the least that single precision can judge
_WIDE_MARGIN, _NARROW_MARGIN = 30, 8  # An exact fit is taken this far past rtol: to about rounding.


def rounds(trial: Case, descend: bool = False, spent: int = 0) -> Case:
    """Take the trial from the entries that it holds to a fixed point, and return it.

    To `descend` is to take only short steps, which keep a good support. Some rounds may be `spent`.
    """
    dictionary, settings, s = trial.dictionary, trial.settings, trial.most
    # Unless the rows are orthogonal, only the support's size bounds the norm of its Gram matrix.
    share = dictionary.rank / dictionary.size
    usual, safe = (USUAL_STEP * share, share) if dictionary.is_tight else (0.5, 0.5 / (s + 1))
    needs_wide = min(settings.rtol, float(trial.states["rounding"][0])) < _NARROW_RTOL
    rtol = min(settings.rtol, default_rtol(REAL)) if needs_wide else settings.rtol
    # Without a stored G, a fit on Fourier samples takes whole transforms, as the search does.
    is_sparse = 0 < dictionary.gram_limit < s < _RACING_SHARE * dictionary.rank
    rules = Rules(
        nonneg=settings.nonneg,
        needs_wide=needs_wide,
        may_race=is_sparse and not dictionary.is_coherent,
        rtol=settings.rtol,
        exact=rtol / (_WIDE_MARGIN if needs_wide else _NARROW_MARGIN),
        negligible=rtol * NEGLIGIBLE,
        most_rounds=settings.max_iter - spent,
        first_step=max(safe, usual / 2) if descend else max(usual, 1.0),
        usual_step=usual,
        safe_step=safe,
        rank=dictionary.rank,
    )
    trial.widen(s)
    slots = dictionary.scratch.get("slots", lambda: _slots(dictionary, s), s)
    view, spread = dictionary.view(s), dictionary.spread(dictionary.narrow_dtype)
    take_rounds(view, spread, slots, trial.rows, rules)
    trial.is_blank = False
    return trial


def _slots(dictionary: Dictionary, s: int) -> Slots:
    stored = min(s, dictionary.gram_limit)
    return Slots(
        aligned_zeros((1,), PROGRESS),
        aligned_zeros((2 * s + 1,), bool),
        aligned_zeros((5, 2 * s + 1), dictionary.dtype),
        aligned_zeros((4, 2 * stored + 1), np.int32),
        aligned_zeros((stored + 1, padded(stored) + 16), dictionary.narrow_dtype),
        aligned_zeros((3, padded(2 * stored + 1)), dictionary.narrow_dtype),
        *selection_scratch(s),
    )


def from_zero(case: Case) -> None:
    case.offer(_grown(case, 2.0, descend=False) if case.settings.fewest else rounds(case.trial()))


def by_growth(case: Case) -> None:
    """A few entries at a time tell similar atoms apart, where taking s at once cannot."""
    case.offer(_grown(case, _SLOW_GROWTH, descend=True))


def _grown(case: Case, ratio: float, descend: bool) -> Case:
    """Let s grow, each fit starting from the last, until one is good enough."""
    best, s = case.trial(), 0
    fit, limits, is_going = best.continued(), case.states["limit"], np.ones(len(case.states), bool)
    while is_going.any():
        s = max(s + 1, int(s * ratio))
        fit.limit_to(np.minimum(limits[is_going], s))
        best.offer(rounds(fit, descend), among=is_going)
        is_done = fit.states["feasible" if case.settings.fewest else "is_exact"]
        goes_on = ~is_done & (limits[is_going] > s) & (fit.states["budget"] > 0)
        is_going[is_going], fit = goes_on, fit[goes_on]
    trim(best)
    return best


def trim(case: Case) -> None:
    """If the fewest entries are sought, bisect between none and those of each feasible answer."""
    if not case.settings.fewest:
        return
    states = case.states
    too_few, s = np.zeros(len(states), np.int64), states["count"] - 1  # Without noise, one try.
    while (is_going := states["feasible"] & (s > too_few)).any():
        part = case[is_going]
        part.limit_to(s[is_going])
        trial = rounds(part.continued())
        too_few[is_going] = np.where(trial.states["feasible"], too_few[is_going], s[is_going])
        case.offer(trial, among=is_going)
        s = (too_few + states["count"]) // 2


def refitted(case: Case, at: Array, values: Array, counts: Array, fit: Array | bool) -> Case:
    """The trial from these entries. Where they `fit`, a search for the fewest adds no more."""
    trial = case.starting_from(at, values, counts)
    if case.settings.fewest:
        trial.limit_to(np.where(fit, trial.states["count"], trial.states["limit"]))
    trim(rounds(trial, descend=True))
    return trial
