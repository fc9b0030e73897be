"""The greedy kernel, bound to one thread's scratch and to the rules of one kind of search."""

import functools

import numpy as np

from tlambda._operators.dictionary import Dictionary
from tlambda._recovery.case import CANCELLING
from tlambda._recovery.settings import Settings
from tlambda._scratch import aligned_zeros
from tlambda._types import Array, DType, real_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._basis import new_basis
from tlambda.kernels._greedy import Search, Workspace, search_row
from tlambda.kernels._lanes import padded
from tlambda.kernels._rows import STATE
from tlambda.kernels._stepwise import Rules

FEW_MEASUREMENTS = 80  # A row then takes microseconds, and the first swaps bring most of the gain.
_BLOCK_ROWS = 32  # that are correlated at once
# These three were the best of a few on bench/families.py.
_OVERSHOOT = 0.4
_DRAWN_SHARE = 0.3  # of the atoms, among which a restart makes each of its first choices
_PATIENCE = {"fast": 1, "auto": 12, "thorough": 500}


def searcher(
    dictionary: Dictionary,
    dtype: DType,
    is_first: bool,
    s: int,
    has_table: bool,
    settings: Settings,
    fewest: bool,
) -> tuple[Bound, Array, tuple[Array, ...]]:
    """What `pursue` takes. Only a search that `is_first` has no room for restarts."""
    atoms, rank, wide = dictionary.atoms(dtype, 0), dictionary.rank, dictionary.dtype
    slots, length = min(s, rank) + 1, atoms.energies.size
    if not is_first:
        rank = dictionary.true_rank(min(2 * s + 9, rank))
        slots = max(slots, min(2 * s + 8, rank))
    basis = dictionary.scratch.get(
        (dtype, padded(slots)), lambda: new_basis(slots, length, dtype), slots
    )
    c = aligned_zeros((dictionary.pitch * 8 // wide.itemsize,), wide)
    lots = np.empty(0, real_dtype(dtype)) if is_first else _lots(length, real_dtype(dtype))
    share = dictionary.rank / dictionary.size
    space = Workspace(dictionary.columns, c, np.empty(slots, np.int64), lots, share)
    search = Search(
        slots=slots,
        sweeps=_sweeps(dictionary, settings, is_first),
        overshoot=1.0 if settings.nonneg else _OVERSHOOT,
        rank=rank,
        patience=_PATIENCE[settings.effort],
        rtol=settings.rtol,
        mean_weight=dictionary.mean_weight,
        fewest=fewest,
    )
    rules = _rules(dictionary, settings, dtype, is_first, length if has_table else dictionary.work)
    columns, block = atoms.gram.columns, _BLOCK_ROWS if has_table else 1
    z, given = aligned_zeros((block, length), dtype), np.zeros((block, columns.shape[1]), dtype)
    row = (
        c,
        np.empty(s, np.int64),
        np.empty(s, wide),
        np.empty(1, STATE),
        z[0],
        np.empty(2, np.int64),
    )
    panels = dictionary.panels(dtype) if has_table else np.empty((0, 0, 0), dtype)
    return (
        Bound(search_row, row, (atoms, basis, space, rules, search)),
        z,
        (columns, panels, given),
    )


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
