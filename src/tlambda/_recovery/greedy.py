"""The greedy route, which adds one atom at a time and then swaps single ones; and its restarts."""

import functools
import math

import numpy as np

from tlambda._operators.dictionary import Dictionary
from tlambda._recovery import quick
from tlambda._recovery.case import CANCELLING, Case
from tlambda._scratch import aligned_zeros
from tlambda._types import Array, DType, real_dtype
from tlambda.kernels._basis import Basis, new_basis
from tlambda.kernels._greedy import Search, Workspace, pursue
from tlambda.kernels._lanes import padded
from tlambda.kernels._rows import Rows
from tlambda.kernels._stepwise import Rules

FEW_MEASUREMENTS = 80  # A row then takes microseconds, and the first swaps bring most of the gain.
_BLOCK_BYTES = 1 << 18  # of correlations
_FEWEST_BLOCK_ROWS = 64  # that make a matrix product efficient
_OUT_OF_DIGITS = 1e-4  # a residual below which single precision may have missed entries
_AGREEMENTS = {"fast": 1, "auto": 3, "thorough": 30}
_OVERSHOOT = 0.4
_DRAWN_SHARE = 0.3  # of the atoms, among which a restart makes each of its first choices


def reach(case: Case) -> int:
    """The largest s that it can afford, at s²n operations and s·n of memory."""
    dictionary, effort = case.dictionary, case.terms.effort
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
    case.offer(pursuit(trial, 1 if case.terms.nonneg else None))


def pursuit(trial: Case, restarts: Array | int | None) -> Case:
    """Search from the atoms that the trial holds, with at most so many restarts, and return it.

    With None it is the first search, which on a matrix keeps to order-recursive pursuit's choices.
    """
    dictionary, terms, is_first = trial.dictionary, trial.terms, restarts is None
    dtype = dictionary.narrow_dtype
    if not is_first:
        trial.states["restarts"] = restarts
        # Restarts go on to where similar atoms are too alike for single precision.
        dtype = dictionary.dtype if terms.nonneg or dictionary.is_coherent else dtype
    if _search(trial, dtype, is_first):
        if is_first and dictionary.has_columns:
            trial.among(trial.states["is_doubtful"], _search_again)
        trial.among(~trial.states["converged"], _confirm)
    if terms.fewest and not dictionary.has_columns:
        # The search knew its misfit only roughly, if that is tiny or a real signal's samples count twice.
        is_tiny = trial.states["residual"] < _OUT_OF_DIGITS
        trial.among(is_tiny | (dictionary.dtype.kind != "c"), quick.trim)
    return trial


def _search_again(part: Case) -> None:
    part.states["count"] = 0
    _search(part, part.dictionary.dtype, is_first=True)


def _confirm(part: Case) -> None:
    """Places that the search left empty stay so, unless it only ran out of digits."""
    states, most_rounds = part.states, part.terms.max_iter - 1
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
    rank = dictionary.rank
    slots = min(s, rank) + 1
    if not is_first:
        rank = dictionary.true_rank(min(2 * s + 9, rank))
        slots = max(slots, min(2 * s + 8, rank))
    # An unknown s is mostly far below its limit.
    needed = (
        count
        * (min(slots, 16) if terms.fewest else slots)
        * (1 if is_first else int(trial.states["restarts"].max()))
    )
    atoms = dictionary.atoms(dtype, needed)
    length = atoms.energies.size
    basis, space = dictionary.scratch.get(
        (dtype, padded(slots)), lambda: _scratch(dictionary, dtype, slots, length), slots
    )
    is_strict = is_first and dictionary.has_columns and not dictionary.is_tight
    is_checked = is_strict and dtype != dictionary.dtype and terms.effort != "fast"
    work = length if len(atoms.gram.table) or not dictionary.has_columns else dictionary.work
    rules = _rules(terms.nonneg, is_strict, is_checked, dtype, terms.rtol, work)
    search = Search(
        slots,
        _sweeps(trial, is_first),
        1.0 if terms.nonneg else _OVERSHOOT,
        rank,
        _AGREEMENTS[terms.effort],
        terms.rtol,
        dictionary.mean_weight,
        terms.fewest,
    )

    trial.widen(s)
    size = _BLOCK_BYTES // (length * dtype.itemsize)
    size = max(size, _FEWEST_BLOCK_ROWS if dictionary.has_columns else 1)
    z, unfinished = dictionary.scratch.rows("z", min(size, count), length, dtype), 0
    for first in range(0, count, size):
        rows = trial.rows
        if count > size:
            rows = Rows(*(array[first : first + size] for array in rows))
            z = z[: len(rows.c)]
        dictionary.correlate(rows.c, z)
        unfinished += pursue(atoms, basis, space, z, rows, rules, search, terms.watch.state)
    trial.is_blank = False
    trial.check_light_rows()
    if terms.max_iter == 1:  # That leaves no step to confirm the search.
        trial.states["converged"], unfinished = False, count
    return unfinished


def _sweeps(trial: Case, is_first: bool) -> tuple[float, float, float]:
    """How often to go round the entries with swaps: usually, for a close fit, and in a restart."""
    dictionary, effort = trial.dictionary, trial.terms.effort
    in_a_restart = 2.0 if not is_first and (trial.terms.nonneg or dictionary.is_coherent) else 0.0
    if effort == "thorough":
        return 20.0, 20.0, in_a_restart
    if dictionary.has_columns and dictionary.rank < FEW_MEASUREMENTS:
        return 0.5, 0.5 if effort == "fast" else 2.0, in_a_restart
    return 2.0, 2.0, in_a_restart


@functools.lru_cache(64)
def _rules(
    nonneg: bool, is_strict: bool, is_checked: bool, dtype: DType, rtol: float, work: int
) -> Rules:
    eps = float(np.finfo(dtype).eps) / 2
    return Rules(
        nonneg=nonneg,
        is_strict=is_strict,
        is_checked=is_checked,
        cancelling=CANCELLING,
        eps=eps,
        least_distance=1000 * eps,
        least_product=0.0,
        least_gain=max((rtol / 16) ** 2, 200 * eps * eps),
        trusted=1.0,
        confirm=0,
        work=work,
    )


def _scratch(
    dictionary: Dictionary, dtype: DType, slots: int, length: int
) -> tuple[Basis, Workspace]:
    columns = getattr(dictionary, "columns", np.empty((0, 0), dictionary.dtype))
    remainder = aligned_zeros((columns.shape[1],), dictionary.dtype)
    support, share = np.empty(slots, np.int64), dictionary.rank / dictionary.size
    lots = _lots(length, real_dtype(dtype))
    return new_basis(slots, length, dtype), Workspace(columns, remainder, support, lots, share)


@functools.lru_cache(4)
def _lots(length: int, dtype: DType) -> Array:
    return (np.random.default_rng(0).random(length + 4096) < _DRAWN_SHARE).astype(dtype)
