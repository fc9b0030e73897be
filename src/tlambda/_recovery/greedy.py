"""The greedy route: one atom at a time, then single swaps, whose support T_λ confirms."""

import math

import numpy as np

from tlambda._operators.dictionary import Dictionary
from tlambda._recovery import quick
from tlambda._recovery.answers import Answers
from tlambda._recovery.case import Case
from tlambda._scratch import aligned_zeros
from tlambda._types import Array, DType, real_dtype
from tlambda.kernels._answers import Rows
from tlambda.kernels._basis import Basis
from tlambda.kernels._greedy import PROGRESS, Scratch, Search, pursue
from tlambda.kernels._lanes import padded

_BLOCK_BYTES = 1 << 20  # of correlations
_FEWEST_BLOCK_ROWS = 64  # that make a matrix product efficient
_OVERSHOOT = 2
_OUT_OF_DIGITS = 1e-4  # a residual below which single precision may have missed entries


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


def pursuit(case: Case, sweeps: float, overshoot: bool = False) -> None:
    """Try up to `sweeps` swaps for each entry. To `overshoot` is to grow past s, and cut back."""
    dictionary, terms = case.dictionary, case.terms
    limits = np.minimum(case.limits, reach(case))
    # Non-negative fits go on to where atoms are too alike for single precision.
    first = dictionary.dtype if terms.nonneg else dictionary.narrow_dtype
    found = _search(case, limits, first, sweeps, overshoot)
    doubtful = found.outcomes["is_doubtful"]
    if dictionary.has_columns and first != dictionary.dtype and doubtful.any():
        found[doubtful] = _search(
            case[doubtful], limits[doubtful], dictionary.dtype, sweeps, overshoot
        )
    np.minimum(case.ceilings, found.outcomes["ceiling"], out=case.ceilings)

    case.judged(found)
    if (unconfirmed := ~found.outcomes["converged"] | (terms.max_iter == 1)).any():
        found[unconfirmed] = _confirmed(case[unconfirmed], found[unconfirmed])
    case.offer(found)
    if terms.fewest and not dictionary.has_columns:
        # The search knew its misfit only roughly, if that is tiny or some samples count twice.
        is_tiny = case.best.outcomes["residual"] < _OUT_OF_DIGITS
        case.among(is_tiny | dictionary.is_weighted, quick.trim)


def _confirmed(case: Case, start: Answers) -> Answers:
    """Places that the search left empty stay so, unless it only ran out of digits."""
    most_rounds = case.terms.max_iter - 1
    found = quick.rounds(case, start.counts.copy(), start, descend=True, most_rounds=most_rounds)
    found.outcomes["iterations"] += 1
    is_close = (found.outcomes["residual"] < _OUT_OF_DIGITS) & ~found.outcomes["feasible"]
    if (rows := is_close & (found.counts < case.limits)).any() and not case.terms.fewest:
        found[rows] = quick.rounds(
            case[rows], case.limits[rows], found[rows], most_rounds=most_rounds
        )
    return found


def _search(case: Case, limits: Array, dtype: DType, sweeps: float, overshoot: bool) -> Answers:
    dictionary, terms, s = case.dictionary, case.terms, int(limits.max())
    slots = min(_OVERSHOOT * s + 8 if overshoot else s, dictionary.rank) + 1
    # An unknown s is mostly far below its limit.
    atoms = dictionary.atoms(dtype, int(np.minimum(limits, 16 if terms.fewest else s).sum()))
    length, samples = atoms.distances.size, atoms.wide.shape[1]
    scratch = dictionary.scratch.get(
        ("greedy", dtype, padded(slots)),
        lambda: _scratch(dictionary, dtype, padded(slots), length, samples),
    )
    scratch = scratch._replace(basis=scratch.basis._replace(rows=scratch.basis.rows[:slots]))
    search = Search(
        terms.nonneg,
        dictionary.has_columns and not (terms.nonneg or overshoot),
        _OVERSHOOT if overshoot else 0,
        float(sweeps),
        terms.rtol,
        float(np.finfo(dtype).eps) / 2,
        1 / math.sqrt(dictionary.diagonal),
        length if len(atoms.table) else length * max(samples, 1),
    )
    goals = np.full(len(limits), -1.0)
    if terms.fewest:
        allowed = (case.goals * case.problems.norms) ** 2 * (1 - 1e-9) - case.problems.floors
        goals = np.where(allowed > 0, allowed / dictionary.mean_weight, goals)
    found = Answers.zeros(len(limits), s, dictionary.dtype)
    rows = case.rows(found, np.minimum(limits, slots - 1))
    size = max(_BLOCK_BYTES // (length * dtype.itemsize), _FEWEST_BLOCK_ROWS if samples else 1)
    z = dictionary.scratch.rows("correlations", min(size, len(limits)), length, dtype)
    for first in range(0, len(limits), size):
        block = Rows(*(array[first : first + size] for array in rows))
        dictionary.correlate(block.c, z[: len(block.c)])
        pursue(atoms, scratch, z, block, goals[first : first + size], search, terms.watch.state)
        terms.watch.check()
    return found


def _scratch(
    dictionary: Dictionary, dtype: DType, slots: int, length: int, samples: int
) -> Scratch:
    real = real_dtype(dtype)
    basis = Basis(
        aligned_zeros((slots, slots + length), dtype),
        aligned_zeros((length,), dtype),
        aligned_zeros((length,), real),
        aligned_zeros((max(length, slots),), real),
        aligned_zeros((length,), dtype),
        (np.arange(2 * slots + 1) == slots).astype(dtype),
        aligned_zeros((slots,), dtype),
        aligned_zeros((slots,), dtype),
        aligned_zeros((3, slots), dtype),
        aligned_zeros((slots,), np.int64),
        aligned_zeros((slots,), np.int64),
    )
    return Scratch(
        basis, aligned_zeros((samples,), dictionary.dtype), aligned_zeros((1,), PROGRESS)
    )
