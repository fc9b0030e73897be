"""Starting from the caller's `x0`."""

import numpy as np

from tlambda._recovery import greedy, quick, suits
from tlambda._recovery.case import Case
from tlambda._types import Array


def from_guess(case: Case, indices: Array, values: Array) -> None:
    """Start from the caller's signals, whose non-zeros come first in each row."""
    dictionary, (width, pitch) = case.dictionary, case.dictionary.layout
    at = indices + indices // width * (pitch - width)
    with np.errstate(all="ignore"):
        a = values / dictionary.factors.take(at, mode="clip") / case.states["scale"][:, None]
    a = np.where(np.isfinite(a), a, 0).astype(dictionary.dtype)
    a = np.maximum(a, 0) if case.terms.settings.nonneg else a
    counts = np.count_nonzero(values, axis=1)
    is_started = case.states["is_open"] & (counts > 0)

    def start(part: Case) -> None:
        entries = at[is_started], a[is_started], counts[is_started]
        if suits.greedy_refits(part):
            part.offer(greedy.pursuit(part.starting_from(*entries), 0))
        else:
            part.offer(quick.refitted(part, *entries, fit=True))
        if part.terms.settings.effort != "thorough" and part.states["is_open"].any():
            part.states["is_open"] &= ~(part.states["feasible"] | suits.is_convincing(part))

    case.among(is_started, start)
