"""The greedy route, which adds one atom at a time and then swaps single ones; and its restarts."""

import functools
import math

import numpy as np

from tlambda._operators.dictionary import Dictionary
from tlambda._recovery import quick
from tlambda._recovery.case import Case
from tlambda._recovery.settings import Settings
from tlambda._scratch import aligned_zeros
from tlambda._types import Array, DType, real_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._basis import new_basis
from tlambda.kernels._columns import by_measurement
from tlambda.kernels._greedy import SPARE_ATOMS, Search, pursue, search_row
from tlambda.kernels._rows import CANCELLING, STATE
from tlambda.kernels._stepwise import Rules

_OUT_OF_DIGITS = 1e-4  # a residual below which single precision may have missed entries
_USUAL_UNKNOWN_S = 16
FEW_MEASUREMENTS = 80  # A row then takes microseconds, and the first swaps bring most of the gain.
_BLOCK_ROWS = 32  # that are correlated at once
# These three were the best of a few on bench/families.py.
_OVERSHOOT = 0.4
_DRAWN_SHARE = 0.3  # of the atoms, among which a restart makes each of its first choices
_PATIENCE = {"fast": 1, "auto": 12, "thorough": 500}


def reach(case: Case) -> int:
    """The largest s that it can afford, at s²n operations and s·n of memory."""
    dictionary, effort = case.dictionary, case.settings.effort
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
    case.offer(pursuit(trial, 1 if case.settings.nonneg else None))


def pursuit(trial: Case, restarts: Array | int | None) -> Case:
    """Search from the atoms that the trial holds, with at most so many restarts, and return it.

    With None it is the first search, which on a matrix keeps to order-recursive pursuit's choices.
    """
    dictionary, settings, is_first = trial.dictionary, trial.settings, restarts is None
    dtype = dictionary.narrow_dtype
    if not is_first:
        trial.states["restarts"] = restarts
        # Restarts go on to where similar atoms are too alike for single precision.
        dtype = dictionary.dtype if settings.nonneg or dictionary.is_coherent else dtype
    if _search(trial, dtype, is_first):
        if is_first and dictionary.has_columns:
            trial.among(trial.states["is_doubtful"], _search_again)
        trial.among(~trial.states["converged"], _confirm)
    if settings.fewest and not dictionary.has_columns:
        # The search knew its misfit only roughly, if that is tiny, or the signal real.
        is_tiny = trial.states["residual"] < _OUT_OF_DIGITS
        trial.among(is_tiny | (dictionary.dtype.kind != "c"), quick.trim)
    return trial


def _search_again(part: Case) -> None:
    part.states["count"] = 0
    _search(part, part.dictionary.dtype, is_first=True)


def _confirm(part: Case) -> None:
    """Places that the search left empty stay so, unless it only ran out of digits."""
    states, limits = part.states, part.states["limit"].copy()
    part.limit_to(states["count"])
    states["iterations"] -= 1  # This replaces the search's own confirming step.
    quick.rounds(part, descend=True, spent=1)
    part.limit_to(limits)
    is_close = (states["residual"] < _OUT_OF_DIGITS) & ~states["feasible"]
    if not part.settings.fewest:
        part.among(is_close & (states["count"] < limits), lambda rows: quick.rounds(rows, spent=1))


def _search(trial: Case, dtype: DType, is_first: bool) -> int:
    """Returns how many rows are doubtful or unconfirmed."""
    dictionary, settings, s, count = trial.dictionary, trial.settings, trial.most, len(trial.states)
    steps = min(s, _USUAL_UNKNOWN_S) if settings.fewest else s
    if not is_first:
        steps *= 1 + int(trial.states["restarts"].max())
    has_table = len(dictionary.atoms(dtype, count * steps).table) > 0
    how = dtype, is_first, s, has_table, settings
    make = functools.partial(_searcher, dictionary)
    search, z, tables = dictionary.scratch.latest(how[:2], make, *how)
    trial.widen(s)
    c, at, values, states = trial.rows
    if not dictionary.has_columns:
        z = dictionary.correlations(c, dtype)
    unfinished = pursue(search.handle, s, (c.view(dictionary.dtype), at, values, states), z, tables)
    trial.is_blank = False
    if settings.max_iter == 1:  # That leaves no step to confirm the search.
        states["converged"], unfinished = False, count
    return unfinished


def _searcher(
    dictionary: Dictionary,
    dtype: DType,
    is_first: bool,
    s: int,
    has_table: bool,
    settings: Settings,
) -> tuple[Bound, Array, tuple[Array, ...]]:
    """What `pursue` takes. Only a search that `is_first` has no room for restarts."""
    atoms, rank, wide = dictionary.atoms(dtype, 0), dictionary.rank, dictionary.dtype
    slots, length = min(s, rank) + 1, atoms.energies.size
    if not is_first:
        rank = dictionary.true_rank(min(2 * s + SPARE_ATOMS + 1, rank))
        slots = max(slots, min(2 * s + SPARE_ATOMS, rank))
    search = Search(
        columns=dictionary.columns,
        row_weights=dictionary.row_weights,
        remainder=aligned_zeros((dictionary.pitch,), float).view(wide),
        support=np.empty(slots, np.int64),
        lots=_lots(0 if is_first else length, real_dtype(dtype)),
        sweeps=_sweeps(dictionary, settings, is_first),
        overshoot=1.0 if settings.nonneg else _OVERSHOOT,
        rank=rank,
        patience=_PATIENCE[settings.effort],
        rtol=settings.rtol,
        share=dictionary.rank / dictionary.size,
        mean_weight=dictionary.mean_weight,
        fewest=settings.fewest,
    )
    rules = _rules(dictionary, settings, dtype, is_first, length if has_table else dictionary.work)
    columns, block = atoms.columns, _BLOCK_ROWS if has_table else 1
    z, given = aligned_zeros((block, length), dtype), np.zeros((block, columns.shape[1]), dtype)
    row = search.remainder, np.empty(s, np.int64), np.empty(s, wide), np.empty(1, STATE), z[0]
    bound = Bound(search_row, row, (atoms, new_basis(slots, length, dtype), rules, search))
    adjoint = by_measurement(columns[:, : dictionary.equations * has_table])
    return bound, z, (columns, adjoint, given)


def _sweeps(
    dictionary: Dictionary, settings: Settings, is_first: bool
) -> tuple[float, float, float]:
    """How often to go round the entries with swaps: usually, for a close fit, and in a restart."""
    in_a_restart = 2.0 if not is_first and (settings.nonneg or dictionary.is_coherent) else 0.0
    if settings.effort == "thorough":
        return 20.0, 20.0, in_a_restart
    if dictionary.has_columns and dictionary.rank < FEW_MEASUREMENTS:
        return 0.5, 0.5 if settings.effort == "fast" else 2.0, in_a_restart
    return 2.0, 2.0, in_a_restart


def _rules(
    dictionary: Dictionary, settings: Settings, dtype: DType, is_first: bool, work: int
) -> Rules:
    eps = float(np.finfo(dtype).eps) / 2
    is_strict = is_first and dictionary.has_columns and not dictionary.is_tight
    return Rules(
        nonneg=settings.nonneg,
        is_strict=is_strict,
        is_checked=is_strict and dtype != dictionary.dtype and settings.effort != "fast",
        cancelling=CANCELLING,
        eps=eps,
        least_distance=1000 * eps,
        least_product=0.0,
        least_gain=max((settings.rtol / 16) ** 2, 200 * eps * eps),
        trusted=1.0,
        confirm=0,
        work=work,
    )


@functools.lru_cache(4)
def _lots(length: int, dtype: DType) -> Array:
    return (np.random.default_rng(0).random(length + 4096) < _DRAWN_SHARE).astype(dtype)
