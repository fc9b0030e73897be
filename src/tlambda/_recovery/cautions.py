"""Telling the caller where `feasible` cannot mean "this is the signal"."""

import warnings
from typing import Any

import numpy as np

from tlambda._operators.dictionary import Dictionary
from tlambda._recovery.job import Found
from tlambda._types import Array

TOO_MANY, ALIASED, EQUAL_COLUMNS = 1, 2, 3  # Journals hold these.


def ambiguities(dictionary: Dictionary, nonneg: bool, s: Any, found: Found) -> Array | None:
    """For each row, why another signal may fit as well as its feasible one; None if none does."""
    sizes, feasible = found.states["count"] if s is None else s, found.states["feasible"]
    if not np.count_nonzero(feasible):
        return None
    rank, twins = _rank(dictionary, sizes), dictionary.twins(nonneg)
    is_many = rank < dictionary.size and sizes > _most(dictionary, rank)
    if twins is False and is_many is False:
        return None
    reasons, is_claimed = np.zeros(len(feasible), np.uint8), feasible & (found.states["count"] > 0)
    reasons[is_claimed & is_many] = TOO_MANY
    if twins is True:
        reasons[is_claimed] = ALIASED
    elif twins is not False:
        is_used = (found.values != 0) & twins[found.indices]
        reasons[is_claimed & is_used.any(axis=1)] = EQUAL_COLUMNS
    return reasons


def _rank(dictionary: Dictionary, sizes: Any) -> int:
    largest = int(sizes.max()) if isinstance(sizes, np.ndarray) else sizes
    return dictionary.true_rank(min(2 * largest, dictionary.rank))


def _most(dictionary: Dictionary, rank: int) -> int:
    """One dependent row, as centred columns have, is not worth a warning."""
    return max(1, min(rank + 1, dictionary.rank) // 2)


def warn(reasons: Array, dictionary: Dictionary, s: Any, stacklevel: int) -> None:
    """Once, however many rows and reasons there are."""
    if not np.count_nonzero(reasons):
        return
    rows = np.flatnonzero(reasons)
    size = s[rows[0]] if np.ndim(s) else s
    rank = _rank(dictionary, dictionary.rank if size is None else int(size))
    kind = "independent " if rank < dictionary.rank else ""
    causes = {
        TOO_MANY: f"{rank} {kind}measurements cannot single out "
        f"{'that many' if size is None else size} entries, only up to half as many: lower `s`",
        ALIASED: "the mask is periodic, and such samples cannot tell an entry from its aliases: "
        "sample irregularly",
        EQUAL_COLUMNS: "it uses a column of the matrix that equals another, up to a factor, and "
        "no data can tell those apart",
    }
    which = f" in {rows.size} of {reasons.size} rows" if reasons.size > 1 else ""
    warnings.warn(
        f"the answer fits the data, but need not be the signal{which}: {causes[reasons[rows[0]]]}",
        stacklevel=stacklevel + 1,
    )
