"""Which rows each route is for. It follows from the operator and the row, not its neighbours."""

import math

import numpy as np

from tlambda._recovery.case import Case
from tlambda._recovery.greedy import reach
from tlambda._recovery.searcher import FEW_MEASUREMENTS
from tlambda._types import Array

_FEWEST_FOR_MESSAGES = 48  # measurements. With fewer, restarts find more in less time.
# For `_needed`: just past where problems with entries of one size, the hardest, begin to be missed.
_REAL_LIMIT, _COMPLEX_LIMIT, _COHERENT_LIMIT = (1.7, 3.0), (1.15, 1.0), (2.2, 3.0)
_CONVINCING = 0.15  # of the misfit that chance gives
_FEWEST_RESTARTS = 8  # that are worth their time
_RESTARTS = {"auto": (5, 2**23), "thorough": (50, 2**30)}  # for each entry, and their most work


def _beyond(case: Case, s: int) -> Array | bool:
    return case.most > s and case.states["limit"] > s


def _greedy_lead(case: Case) -> int:
    """The largest s for which the greedy route is the cheaper one."""
    dictionary = case.dictionary
    if dictionary.has_columns:
        return 100 if dictionary.has_small_table else 12
    if not (dictionary.has_atoms and dictionary.is_coherent):
        return 0
    return reach(case) if dictionary.is_fine_grid else min(32, 2**20 // dictionary.length)


def greedy_is_dear(case: Case) -> Array | bool:
    """Then the quick route goes first, and may spare it."""
    if case.terms.fewest:  # The greedy route meets the goal on its way.
        return (most := reach(case)) < case.most and not (most and case.dictionary.is_coherent)
    return _beyond(case, _greedy_lead(case))


def greedy_starts(case: Case) -> bool:
    """From an `x0`. The quick route then needs two products, and this one a row of A*A an entry."""
    return case.most <= min(_greedy_lead(case), 32)


def greedy_is_affordable(case: Case) -> Array | bool:
    most = reach(case)
    if case.most <= most or (case.terms.fewest and most and case.dictionary.is_coherent):
        return True
    return most > 0 and case.sparsities <= most


def needs_preconditioning(case: Case) -> Array | bool:
    """Unstored columns, uneven rows, and atoms that orthogonal rows may set apart."""
    dictionary = case.dictionary
    if dictionary.is_tight:
        return False
    is_wanted = _has_budget(case)
    if not dictionary.has_atoms or case.terms.fewest:
        is_wanted &= ~case.states["feasible"] | (dictionary.row_weights is not None)
    if not is_wanted.any():
        return False
    if dictionary.plainer is not None or _gets_whitened(case):
        return is_wanted
    # With no more atoms than measurements, whitened ones are orthogonal, and no search can miss.
    m, n, s = dictionary.equations, dictionary.size, case.sparsities
    is_tall = dictionary.has_columns and m >= n
    return is_tall and is_wanted & (m < _needed(np.maximum(s, 1), n, *_COHERENT_LIMIT))


def _gets_whitened(case: Case) -> bool:
    dictionary = case.dictionary
    is_coherent = dictionary.has_columns and not dictionary.is_tight and dictionary.is_coherent
    return is_coherent and not _is_a_sparse_code(case)


def needs_growth(case: Case) -> Array | bool:
    """Where similar atoms may be at fault, and the greedy route cannot run."""
    dictionary = case.dictionary
    if not dictionary.has_atoms:
        return _lacks_a_fit(case)
    if dictionary.has_columns or case.most <= reach(case):
        return False
    is_cut_short = case.terms.fewest and dictionary.is_coherent and ~case.states["feasible"]
    return (is_cut_short | (case.cancellation() > 1)) & (case.sparsities > reach(case))


def needs_message_passing(case: Case) -> Array | bool:
    dictionary, effort = case.dictionary, case.terms.settings.effort
    if effort == "fast":
        return False
    if not dictionary.has_atoms:  # It is also the one route that gets orthogonal rows, by LSQR.
        return _lacks_a_fit(case)
    # It takes the atoms for independent, and near twins only cost it long fits.
    is_unsuited = dictionary.rank < _FEWEST_FOR_MESSAGES or dictionary.is_fine_grid
    if (is_unsuited and effort != "thorough") or (is_hard := _is_hard(case)) is False:
        return False
    return dictionary.plainer is None and not _gets_whitened(case) and is_hard


def needs_restarts(case: Case) -> Array | bool:
    if case.terms.settings.effort == "fast" or (is_hard := _is_hard(case)) is False:
        return False
    return (
        is_hard & (case.states["limit"] <= reach(case)) & (restart_counts(case) >= _FEWEST_RESTARTS)
    )


def restart_counts(case: Case) -> Array:
    """The most for each row. Each costs about s²n."""
    each, work = _RESTARTS[case.terms.settings.effort]
    s = np.maximum(case.sparsities, 1)
    return np.minimum(each * s, work // (s * s * case.dictionary.length))


def is_convincing(case: Case) -> Array | bool:
    """Whether a fit is so much better than chance that the rest of the data must be noise."""
    is_known = not case.terms.fewest and case.dictionary.is_like_random
    return is_known and case.states["misfit"] < convincing_misfits(case)


def convincing_misfits(case: Case) -> Array:
    """Far below what the best of all supports would leave of random data, on random atoms."""
    dictionary, s = case.dictionary, np.maximum(case.sparsities, 1)
    supports = s * np.log(math.e * dictionary.size / s) - np.log(2 * math.pi * s) / 2  # ln C(n, s)
    freedom = np.maximum(dictionary.equations - s, 0.5) * (2 if dictionary.dtype.kind == "c" else 1)
    return _CONVINCING * np.exp(-2 * supports / freedom)


def _has_budget(case: Case) -> Array:
    return case.states["budget"] > 0


def _lacks_a_fit(case: Case) -> Array | bool:
    """For an operator that was known by its products all along."""
    is_wanted = ~case.states["feasible"] & _has_budget(case)
    return bool(is_wanted.any()) and case.dictionary.plainer is None and is_wanted


def _is_hard(case: Case) -> Array | bool:
    """With more measurements the cheap routes all but never miss, so the residual is noise."""
    dictionary, is_thorough = case.dictionary, case.terms.settings.effort == "thorough"
    m, n = dictionary.rank, dictionary.size
    if not dictionary.has_atoms or (m >= n and not is_thorough):
        return False
    if not is_thorough and (
        m >= _needed(case.most, n, *_COHERENT_LIMIT) or _is_a_sparse_code(case)
    ):
        return False
    each, spare = _COMPLEX_LIMIT if dictionary.dtype.kind == "c" else _REAL_LIMIT
    if dictionary.is_coherent:
        each, spare = _COHERENT_LIMIT
    if not is_thorough and m >= _needed(case.most, n, each, spare):
        return False
    s = case.sparsities
    is_near = is_thorough or m < _needed(np.maximum(s, 1), n, each, spare)
    return is_near & (s > 1) & (s < m) & _has_budget(case)


def _needed(s: Array | int, n: int, each: float, spare: float) -> Array:
    return each * s * np.log(math.e + n / s) + spare * math.log(n)


def _is_a_sparse_code(case: Case) -> bool:
    """Few measurements by similar atoms, as of image patches, hide no exact signal to dig for."""
    dictionary = case.dictionary
    is_few = dictionary.rank < min(FEW_MEASUREMENTS, dictionary.size)
    is_code = is_few and case.terms.settings.effort != "thorough" and dictionary.is_coherent
    return is_code and not dictionary.whitens_to_random
