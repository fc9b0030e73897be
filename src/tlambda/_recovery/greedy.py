"""The greedy route, which adds one atom at a time and then swaps single ones; and its restarts."""

import functools
import math

import numpy as np

from tlambda._recovery import quick
from tlambda._recovery.case import Case
from tlambda._recovery.searcher import searcher
from tlambda._types import Array, DType
from tlambda.kernels._greedy import pursue

_OUT_OF_DIGITS = 1e-4  # a residual below which single precision may have missed entries
_USUAL_UNKNOWN_S = 16


def reach(case: Case) -> int:
    """The largest s that it can afford, at s²n operations and s·n of memory."""
    dictionary, effort = case.dictionary, case.terms.settings.effort
    if not dictionary.has_atoms:
        return 0
    if dictionary.has_columns:  # A dense matrix is promised it, unless the caller is in a hurry.
        return dictionary.size if effort != "fast" or dictionary.has_small_table else 32
    is_needed = effort == "thorough" or dictionary.is_fine_grid
    work = 2**33 if is_needed else 2**28 if dictionary.is_coherent else 2**22
    return min(math.isqrt(work // dictionary.length), 2**25 // dictionary.length)


def from_zero(case: Case) -> None:
    trial = case.trial()
    if case.most > (most := reach(case)):
        trial = trial.continued()
        trial.limit_to(np.minimum(case.states["limit"], most))
    # A non-negative fit with more entries is often sparse by itself, and tells similar atoms apart.
    case.offer(pursuit(trial, 1 if case.terms.settings.nonneg else None))


def pursuit(trial: Case, restarts: Array | int | None) -> Case:
    """Search from the atoms that the trial holds, with at most so many restarts, and return it.

    With None it is the first search, which on a matrix keeps to order-recursive pursuit's choices.
    """
    dictionary, terms, is_first = trial.dictionary, trial.terms, restarts is None
    dtype = dictionary.narrow_dtype
    if not is_first:
        trial.states["restarts"] = restarts
        # Restarts go on to where similar atoms are too alike for single precision.
        dtype = dictionary.dtype if terms.settings.nonneg or dictionary.is_coherent else dtype
    if _search(trial, dtype, is_first):
        if is_first and dictionary.has_columns:
            trial.among(trial.states["is_doubtful"], _search_again)
        trial.among(~trial.states["converged"], _confirm)
    if terms.fewest and not dictionary.has_columns:
        # The search knew its misfit only roughly, if that is tiny, or the signal real.
        is_tiny = trial.states["residual"] < _OUT_OF_DIGITS
        trial.among(is_tiny | (dictionary.dtype.kind != "c"), quick.trim)
    return trial


def _search_again(part: Case) -> None:
    part.states["count"] = 0
    _search(part, part.dictionary.dtype, is_first=True)


def _confirm(part: Case) -> None:
    """Places that the search left empty stay so, unless it only ran out of digits."""
    states, most_rounds = part.states, part.terms.settings.max_iter - 1
    limits = states["limit"].copy()
    part.limit_to(states["count"])
    states["iterations"] -= 1  # This replaces the search's own confirming step.
    quick.rounds(part, descend=True, most_rounds=most_rounds)
    part.limit_to(limits)
    is_close = (states["residual"] < _OUT_OF_DIGITS) & ~states["feasible"]
    if not part.terms.fewest:
        go_on = functools.partial(quick.rounds, most_rounds=most_rounds)
        part.among(is_close & (states["count"] < limits), go_on)


def _search(trial: Case, dtype: DType, is_first: bool) -> int:
    """Returns how many rows are doubtful or unconfirmed."""
    dictionary, terms, s, count = trial.dictionary, trial.terms, trial.most, len(trial.states)
    steps = min(s, _USUAL_UNKNOWN_S) if terms.fewest else s
    if not is_first:
        steps *= 1 + int(trial.states["restarts"].max())
    has_table = len(dictionary.atoms(dtype, count * steps).gram.table) > 0
    make = functools.partial(searcher, dictionary)
    how = dtype, is_first, s, has_table, terms.settings, terms.fewest
    search, z, tables = dictionary.scratch.latest(how[:2], make, *how)
    trial.widen(s)
    c, at, values, states = trial.rows
    if not dictionary.has_columns:
        z = dictionary.correlations(c, dtype)
    rows = c.view(dictionary.dtype), at, values, states
    unfinished = pursue(search.handle, rows, z, tables, terms.watch.state)
    trial.is_blank = False
    trial.check_light_rows()
    if terms.settings.max_iter == 1:  # That leaves no step to confirm the search.
        states["converged"], unfinished = False, count
    return unfinished
