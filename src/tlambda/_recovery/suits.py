"""Which rows each route is for. It follows from the operator and the row, not its neighbours."""

import math

import numpy as np

from tlambda._recovery.case import Case
from tlambda._recovery.greedy import FEW_MEASUREMENTS, reach
from tlambda._types import Array
from tlambda.kernels._rows import CANCELLING

_FEWEST_FOR_MESSAGES = 48  # measurements. With fewer, restarts find more in less time.
# For `_needed`: just past where problems with entries of one size, the hardest, begin to be missed.
_REAL_LIMIT, _COMPLEX_LIMIT, _COHERENT_LIMIT = (1.7, 3.0), (1.15, 1.0), (2.2, 3.0)
_CONVINCING = 0.15  # of the misfit that chance gives
_FEWEST_RESTARTS = 8  # that are worth their time
_RESTARTS = {"auto": (5, 2**23), "thorough": (50, 2**30)}  # for each entry, and their most work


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
    if case.settings.fewest:  # The greedy route meets the goal on its way.
        return (most := reach(case)) < case.most and not (most and case.dictionary.is_coherent)
    return case.most > (lead := _greedy_lead(case)) and case.states["limit"] > lead


def greedy_starts(case: Case) -> bool:
    """From an `x0`. The quick route then needs two products, and this one a row of A*A an entry."""
    return case.most <= min(_greedy_lead(case), 32)


def greedy_is_affordable(case: Case) -> Array | bool:
    most = reach(case)
    if case.most <= most or (case.settings.fewest and most and case.dictionary.is_coherent):
        return True
    return most > 0 and case.sparsities <= most


def needs_whitening(case: Case) -> Array | bool:
    dictionary = case.dictionary
    m, n = dictionary.equations, dictionary.size
    # With no more atoms than measurements, whitened ones are orthogonal, and no search can miss.
    is_tall = m >= n and not dictionary.is_tight
    if not ((is_suited := _gets_whitened(case)) or is_tall):
        return False
    is_wanted = _is_unsettled(case) if case.settings.fewest else _has_budget(case)
    return is_wanted & (is_suited or m < _needed(case.sparsities, n, *_COHERENT_LIMIT))


def _gets_whitened(case: Case) -> bool:
    """Uneven rows, and atoms that orthogonal rows may set apart."""
    dictionary = case.dictionary
    if dictionary.is_tight or dictionary.row_weights.size:
        return not dictionary.is_tight
    return dictionary.is_coherent and not _is_a_sparse_code(case)


def needs_storing(case: Case) -> Array | bool:
    is_wanted = _is_unsettled(case)
    return bool(is_wanted.any()) and case.dictionary.stored is not None and is_wanted


def lacks_a_fit(case: Case) -> Array:
    return ~case.states["feasible"] & _has_budget(case)


def needs_lsqr(case: Case) -> Array | bool:
    is_wanted = lacks_a_fit(case) & (case.settings.effort != "fast")
    return bool(is_wanted.any()) and case.dictionary.stored is None and is_wanted


def needs_growth(case: Case) -> Array | bool:
    """Where similar atoms may be at fault, and the greedy route cannot run."""
    dictionary = case.dictionary
    if dictionary.has_columns or case.most <= reach(case):
        return False
    is_cut_short = case.settings.fewest and dictionary.is_coherent and ~case.states["feasible"]
    cancels = case.states["magnitude"] * math.sqrt(dictionary.mean_weight) > CANCELLING
    return (is_cut_short | cancels) & (case.sparsities > reach(case))


def needs_message_passing(case: Case) -> Array | bool:
    """It takes the atoms for independent, and near twins only cost it long fits."""
    dictionary = case.dictionary
    is_unsuited = dictionary.rank < _FEWEST_FOR_MESSAGES or dictionary.is_fine_grid
    if (is_unsuited and case.settings.effort != "thorough") or _gets_whitened(case):
        return False
    return _is_hard(case)


def needs_restarts(case: Case) -> Array | bool:
    if (is_hard := _is_hard(case)) is False:
        return False
    is_affordable = restart_counts(case) >= _FEWEST_RESTARTS
    return is_hard & is_affordable & (case.states["limit"] <= reach(case))


def restart_counts(case: Case) -> Array:
    """The most for each row. Each costs about s²n."""
    each, work = _RESTARTS[case.settings.effort]
    s = np.maximum(case.sparsities, 1)
    return np.minimum(each * s, work // (s * s * case.dictionary.length))


def is_convincing(case: Case) -> Array | bool:
    """Whether a fit is so much better than chance that the rest of the data must be noise."""
    dictionary = case.dictionary
    is_known = not (case.settings.fewest or dictionary.is_coherent or dictionary.shares_a_direction)
    return is_known and case.states["misfit"] < convincing_misfits(case)


def convincing_misfits(case: Case) -> Array:
    """Far below what the best of all supports would leave of random data, on random atoms."""
    dictionary, s = case.dictionary, np.maximum(case.sparsities, 1)
    supports = s * np.log(math.e * dictionary.size / s) - np.log(2 * math.pi * s) / 2  # ln C(n, s)
    freedom = np.maximum(dictionary.equations - s, 0.5) * (2 if dictionary.dtype.kind == "c" else 1)
    return _CONVINCING * np.exp(-2 * supports / freedom)


def _has_budget(case: Case) -> Array:
    return case.states["budget"] > 0


def _is_unsettled(case: Case) -> Array:
    """Light rows count for so little that a feasible answer may still ignore them."""
    return _has_budget(case) & (~case.states["feasible"] | bool(case.dictionary.row_weights.size))


def _is_hard(case: Case) -> Array | bool:
    """With more measurements the cheap routes all but never miss, so the residual is noise."""
    dictionary, effort = case.dictionary, case.settings.effort
    m, n, is_thorough = dictionary.rank, dictionary.size, effort == "thorough"
    if effort == "fast":
        return False
    limit = _COMPLEX_LIMIT if dictionary.dtype.kind == "c" else _REAL_LIMIT
    limit = _COHERENT_LIMIT if dictionary.is_coherent else limit
    is_easy = m >= n or m >= _needed(case.most, n, *limit)
    if not is_thorough and (is_easy or _is_a_sparse_code(case)):
        return False
    s = case.sparsities
    return (is_thorough or m < _needed(s, n, *limit)) & (s > 1) & (s < m) & _has_budget(case)


def _needed(s: Array | int, n: int, each: float, spare: float) -> Array:
    return each * s * np.log(math.e + n / (s + 1e-9)) + spare * math.log(n)


def _is_a_sparse_code(case: Case) -> bool:
    """Few measurements by similar atoms, as of image patches, hide no exact signal to dig for."""
    dictionary = case.dictionary
    is_few = dictionary.rank < min(FEW_MEASUREMENTS, dictionary.size)
    is_code = is_few and case.settings.effort != "thorough" and dictionary.is_coherent
    return is_code and not dictionary.whitens_to_random
