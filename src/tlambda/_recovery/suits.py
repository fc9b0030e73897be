"""Which rows each route is for. It follows from the operator and the row, not its neighbours."""

import math

import numpy as np

from tlambda._recovery.case import Case
from tlambda._recovery.greedy import reach
from tlambda._types import Array

_FEW_MEASUREMENTS = 80


def greedy_is_dear(case: Case) -> Array | bool:
    """Then the quick route goes first, and may spare it."""
    dictionary = case.dictionary
    if case.terms.fewest:
        return reach(case) == 0
    if dictionary.has_columns:
        return case.limits > (100 if dictionary.has_small_table else 12)
    if not (dictionary.has_atoms and dictionary.is_coherent):
        return True
    if dictionary.is_fine_grid:  # There the quick route spares nothing.
        return case.limits > reach(case)
    return case.limits > min(32, 2**20 // dictionary.length)


def greedy_is_affordable(case: Case) -> Array | bool:
    return reach(case) > 0 if case.terms.fewest else case.limits <= reach(case)


def codes_patches(case: Case) -> bool:
    """There a row takes microseconds, and the first few swaps bring half of what all would."""
    return (
        case.dictionary.has_columns
        and _is_a_sparse_code(case)
        and reach(case) >= case.dictionary.rank
    )


def wants_greedy(case: Case) -> Array | bool:
    return not codes_patches(case) and greedy_is_affordable(case)


def greedy_was_cut_short(case: Case) -> Array | bool:
    """In the search for an unknown s."""
    dictionary = case.dictionary
    if not case.terms.fewest or reach(case) == 0:
        return False
    is_incoherent = dictionary.is_tight and not dictionary.is_coherent
    return ~case.best.outcomes["feasible"] & (is_incoherent | (reach(case) < case.limits))


def is_nonneg(case: Case) -> Array | bool:
    """Then a fit with more entries is often sparse by itself, and tells similar atoms apart."""
    return case.terms.nonneg and greedy_is_affordable(case)


def has_uneven_rows(case: Case) -> bool:
    return case.dictionary.evened is not None


def needs_growth(case: Case) -> Array | bool:
    """Where similar atoms may be at fault, and the greedy route cannot run."""
    if not case.dictionary.has_atoms:
        return ~case.best.outcomes["feasible"]
    return not case.dictionary.has_columns and case.is_cancelling & ~np.bool_(
        greedy_is_affordable(case)
    )


def needs_whitening(case: Case) -> Array | bool:
    dictionary = case.dictionary
    if dictionary.is_tight or _is_a_sparse_code(case):
        return False
    if not dictionary.has_atoms or case.terms.fewest:
        is_open = ~case.best.outcomes["feasible"]
        return is_open & (
            not dictionary.has_atoms or dictionary.is_coherent or case.terms.effort == "fast"
        )
    # On incoherent atoms, message passing does the same job better.
    return dictionary.is_coherent or (case.terms.effort == "fast" and _is_near_the_limit(case))


def is_hard_but_distinct(case: Case) -> Array | bool:
    """Message passing takes the atoms for independent, and near twins only cost it long fits."""
    return (not case.dictionary.is_fine_grid or case.terms.effort == "thorough") and is_hard(case)


def is_hard(case: Case) -> Array | bool:
    dictionary, s = case.dictionary, case.sparsities
    if dictionary.rank >= dictionary.size or _is_a_sparse_code(case):
        return False
    is_wanted = dictionary.has_atoms | ~case.best.outcomes["feasible"]  # LSQR makes it dear.
    return is_wanted & _is_near_the_limit(case) & (s > 1) & (s < dictionary.rank)


def is_past_greedy(case: Case) -> Array | bool:
    """So many entries that a matrix's greedy route would mostly be a long detour."""
    dictionary = case.dictionary
    if case.terms.fewest or not dictionary.has_columns or dictionary.dtype.kind == "c":
        return False
    is_many = case.limits > max(0.36 * dictionary.rank, 32)
    return (
        bool(np.count_nonzero(is_many)) and not dictionary.is_coherent and is_many & is_hard(case)
    )


def is_hard_and_untried(case: Case) -> Array | bool:
    return is_hard_but_distinct(case) & np.logical_not(is_past_greedy(case))


def is_small_and_hard(case: Case) -> Array | bool:
    """On small real problems, chance finds what message passing misses."""
    dictionary = case.dictionary
    is_small = dictionary.size <= 512 and dictionary.dtype.kind != "c" and dictionary.has_atoms
    return (is_small or case.terms.effort == "thorough") and is_hard(case)


def _is_near_the_limit(case: Case) -> Array | bool:
    """With more measurements the cheap routes all but never miss, so the residual is noise."""
    dictionary = case.dictionary
    if case.terms.effort == "thorough":
        return True
    # Just past where random problems with entries of one size, the hardest, begin to be missed.
    each, spare = (1.15, 1) if dictionary.dtype.kind == "c" else (1.7, 3)
    if dictionary.is_coherent or not dictionary.has_atoms:
        each, spare = 2.2, 3
    n, s = dictionary.size, np.maximum(case.sparsities, 1)
    return dictionary.rank < each * s * np.log(math.e + n / s) + spare * math.log(n)


def _is_a_sparse_code(case: Case) -> bool:
    """Few measurements by similar atoms, as of image patches, hide no exact signal to dig for."""
    dictionary = case.dictionary
    is_few = dictionary.rank < min(_FEW_MEASUREMENTS, dictionary.size)
    is_code = is_few and case.terms.effort != "thorough" and dictionary.is_coherent
    return is_code and not dictionary.whitens_to_random
