"""Starting from the caller's `x0`."""

import math
from typing import Any

import numpy as np

from tlambda import _checks
from tlambda._recovery import greedy, quick, suits
from tlambda._recovery.case import Case
from tlambda._result import Result
from tlambda._types import Array, DType, Shape
from tlambda.kernels._rows import Rows, take_guesses

_NEAR = 0.33  # of the answer's norm: about what moving a twentieth of the entries does


def checked(x0: Any, shape: Shape, dtype: DType, rows: int | None) -> tuple[Array, ...]:
    """`Demands.x0`, from one signal or for a batch one a row: dense, sparse, or in a result."""
    size = math.prod(shape)
    x0 = x0.x if isinstance(x0, Result) else x0.to_sparse() if hasattr(x0, "to_sparse") else x0
    if hasattr(x0, "tocsr"):
        given = (x0.reshape(1, -1) if x0.ndim == 1 else x0).tocsr(copy=True)
        given.sum_duplicates()
        indices, values, bounds = given.indices, _checks.array("x0", given.data), given.indptr
        is_single, is_stack = given.shape == (1, size), given.shape == (rows, size)
    else:
        given = _checks.array("x0", x0, finite=False)
        flat = (given.ravel() != 0).nonzero()[0]
        indices, values = flat % size, given.ravel()[flat]
        bounds = flat.searchsorted(np.arange(0, given.size + 1, size))
        is_single = given.shape in (shape, (size,))
        is_stack = rows is not None and given.shape in ((rows, *shape), (rows, size))
        if not np.isfinite(values).all():
            _checks.require("x0", np.isfinite(given), "NaN or infinity")
    if not (is_single or is_stack):
        stack = "" if rows is None else f", or {(rows, *shape)} for one signal a row"
        raise ValueError(f"x0 has shape {given.shape}, but the operator needs shape {shape}{stack}")
    if values.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError(f"x0 must be real, as the signal is, not {values.dtype}")
    spans = np.empty((1 if rows is None else rows, 2), np.int64)
    spans[:, 0], spans[:, 1] = bounds[:-1], bounds[1:]
    return spans, indices.astype(np.int64), values.astype(np.promote_types(dtype, float))


def start(case: Case, x0: tuple[Array, ...]) -> None:
    """The first route for a blank case. Where it leaves a doubt, the others follow as usual."""
    dictionary, states = case.dictionary, case.states
    case.widen(int((x0[0][:, 1] - x0[0][:, 0]).max(initial=0)))
    units = dictionary.factors, *dictionary.layout
    take_guesses(x0, units, case.settings.nonneg, case.rows)
    case.among(states["count"] > 0, _from_entries)


def _from_entries(case: Case) -> None:
    states, settings = case.states, case.settings
    case.keep_largest()
    guessed = [array.copy() for array in case.rows[1:]]
    if suits.greedy_starts(case):
        greedy.pursuit(case, 0)
    else:
        limits = states["limit"].copy()
        case.limit_to(states["count"] if settings.fewest else limits)
        quick.rounds(case).limit_to(limits)
        quick.trim(case)
    if settings.effort == "thorough" or not np.count_nonzero(states["is_open"]):
        return
    states["is_open"] &= ~states["feasible"]
    # With no bound on the noise, a good fit must also bear the guess out.
    if np.count_nonzero(is_good := (states["goal"] == 0) & suits.is_convincing(case)):
        given = Case(case.dictionary, settings, Rows(case.rows.c, *guessed), case.most)
        is_near = case.squared_distances(given) < (_NEAR * states["magnitude"]) ** 2
        states["is_open"] &= ~(is_good & is_near)
