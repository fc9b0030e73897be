"""The greedy route and its restarts, for a chunk of rows."""

from typing import Any, NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._address import addressable, call
from tlambda.kernels._basis import ERROR, FREE, Atoms, Basis, clear, list_atoms
from tlambda.kernels._columns import correlate, dot, remainder
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._lanes import (
    at_least,
    conjugate,
    largest,
    load,
    power,
    store,
    total,
    width,
    zeros,
)
from tlambda.kernels._rows import NEGLIGIBLE, Rows, judge, spend
from tlambda.kernels._scalars import inner, squared_norm
from tlambda.kernels._stepwise import (
    NONE,
    Rules,
    add,
    burden,
    choose_among,
    grow,
    polish,
    seed,
    shrink,
)

_SLACK = 64  # times eps: the error of a misfit that was updated step by step
_FRESH_SLACK = 16  # and of one from a remainder, against √(misfit·energy)
_MOST_REFINEMENTS = 8
_STALLED = 0.25  # of the last squared correction: only rounding is left
_EXACT_MARGIN = (
    1000  # An exact fit is refined this far past rtol, so that its residual is rounding.
)
_SAFETY = 4  # on an answer's estimated error, before it is spared a correction
_NEARLY_EXACT = 1e-8  # a misfit, against the energy, that only a fresh remainder can tell
_PROMISING = 0.02  # and one that hints at an exact fit
SPARE_ATOMS = 8  # A restart grows to at most twice s and so many more.
_REPEAT = 6  # A restart that comes back to the best fit counts as so many that did not beat it.
# Of many tries, one always fits the noise a little better, and then the signal worse.
CLEAR_GAIN = 0.8
_MULTIPLIER, _MODULUS = 48271, 2**31 - 1  # of Lehmer's random numbers


class Search(NamedTuple):
    columns: Array  # of a matrix, in double precision; none for other operators
    row_weights: Array
    remainder: Array  # scratch
    support: Array  # scratch
    lots: Array  # random zeros and ones, more than there are atoms
    sweeps: tuple[float, float, float]  # of swaps: usually, for a promising fit, and in a restart
    overshoot: float  # A restart grows past s by this share of the way to the
    rank: int
    patience: int  # Restarts end when so many have not clearly beaten a convincing fit.
    rtol: float
    share: float  # m/n
    mean_weight: float  # a misfit over ‖c − Aa‖², for a typical remainder
    fewest: bool  # Stop at each row's goal.


@helper
def _correct(basis: Basis, search: Search, a: Array) -> tuple[float, float]:
    """Add to `a` the fit to the remainder. Returns that step's squared length, and its gain."""
    held, slope, step, now = basis.rows, basis.weights[1], basis.weights[2], basis.fit[0]
    for block in range(0, basis.x.size, width(held)):
        store(slope, block, zeros(held))
        store(step, block, zeros(held))
    for slot in range(basis.at.size):
        if basis.at[slot] != FREE:
            slope[slot] = dot(search.columns[basis.at[slot]], search.remainder)
    length, gain, k = 0.0, 0.0, 0
    for first in range(0, now.count * held.shape[1], held.shape[1]):
        along = zeros(held)
        for block in range(0, basis.x.size, width(held)):
            along += conjugate(load(held, first + block)) * load(slope, block)
        share = total(along)
        gain += inner(share, share)
        for block in range(0, basis.x.size, width(held)):
            store(step, block, load(step, block) + load(held, first + block) * share)
    for slot in range(basis.at.size):
        if basis.at[slot] != FREE:
            a[k] += step[slot]
            length, k = length + inner(step[slot], step[slot]), k + 1
    return length, gain


@helper
def _settle(basis: Basis, search: Search, row: Rows) -> None:
    """Write the answer out and find its true misfit. A matrix's columns refine it to rounding."""
    now, state, at, a, count = basis.fit[0], row.states[0], row.at, row.values, 0
    for slot in range(basis.at.size):
        if basis.at[slot] != FREE:
            at[count], a[count] = basis.at[slot], basis.x[slot]
            count += 1
    if search.columns.shape[0] == 0:  # The dictionary is tight, so ‖A*r‖ tells ‖r‖.
        now.misfit, state.change = squared_norm(basis.c, basis.c.size) * search.share, np.inf
        return
    last = now.squares
    # Corrections shrink geometrically, by about the basis's error, until they are rounding.
    error = (now.error / ERROR / _SAFETY) ** 2 * now.squares
    for attempt in range(_MOST_REFINEMENTS):
        now.misfit = remainder(search.columns, at, a, count, row.c, search.remainder)
        is_exact = now.misfit <= _NEARLY_EXACT * now.energy
        accuracy = (search.rtol / _EXACT_MARGIN if is_exact else search.rtol) ** 2 * now.squares
        if attempt == 0 and _SAFETY**2 * error <= accuracy:
            break
        length, gain = _correct(basis, search, a)
        shrinkage = max(length, error if attempt == 0 else 0.0) / last
        now.misfit, error, last = now.misfit - gain, length * min(shrinkage, 1.0), length
        if not error > accuracy or (attempt > 0 and shrinkage > _STALLED):
            break
    state.change = np.sqrt(error)


@helper
def _fill(atoms: Atoms, basis: Basis, search: Search, row: Rows, rules: Rules) -> None:
    """Grow to the limit or to the goal. Within rounding of that, the true misfit decides."""
    now, limit = basis.fit[0], row.states[0].limit
    while True:
        grow(atoms, basis, limit, now.goal + now.slack, rules)
        if not abs(now.misfit - now.goal) < now.slack:
            return
        _settle(basis, search, row)
        now.slack = _FRESH_SLACK * rules.eps * np.sqrt(abs(now.misfit) * (now.energy + now.squares))
        count = now.count
        grow(atoms, basis, min(count + 1, limit), now.goal, rules)
        if now.count <= count:
            return


@helper
def _start_by_chance(atoms: Atoms, basis: Basis, lots: Array, count: int, rules: Rules) -> None:
    """Take each of so many atoms from a random few. Every row draws the same lots."""
    now = basis.fit[0]
    for _ in range(count):
        now.random = now.random * _MULTIPLIER % _MODULUS
        j = choose_among(basis, lots[now.random % (lots.size - basis.c.size) :], rules)
        if j != NONE:
            add(atoms, basis, j, rules, rules.nonneg)


@helper
def _restart(
    atoms: Atoms, basis: Basis, search: Search, z: Array, state: Any, rules: Rules
) -> None:
    """Grow past s and cut back: first from the present fit, then afresh. Keep the best."""
    now, best, idle = basis.fit[0], search.support, 0
    count, misfit, now.random = list_atoms(basis, best), now.misfit, _MULTIPLIER
    least, reserve = burden(misfit, now.squares, now, rules), state.budget / 2  # for the final fit
    for attempt in range(state.restarts):
        s = count if misfit <= now.goal else state.limit
        # All atoms that complete the span gain alike, so only rounding would choose among them.
        reach = min(s + 1 + int(search.overshoot * (search.rank - s)), search.rank - 1)
        reach = min(reach, 2 * s + SPARE_ATOMS)
        work = reach * (rules.work + reach * basis.c.size)
        has_ended = misfit <= now.slack or idle >= search.patience or state.budget < reserve
        if has_ended or spend(state, now, work):
            break
        if attempt:
            clear(atoms, basis, z)
            _start_by_chance(atoms, basis, search.lots, (s + 1) // 2, rules)
        grow(atoms, basis, reach, -np.inf, rules)
        shrink(basis, s, rules)
        grow(atoms, basis, s, now.goal, rules)
        polish(atoms, basis, s, search.sweeps[2], rules)
        weight, is_enough = burden(now.misfit, now.squares, now, rules), now.misfit <= now.goal
        if attempt and misfit * search.mean_weight < state.convincing:
            idle += _REPEAT if abs(now.misfit - misfit) <= now.slack else 1
        if weight < least - now.slack or (is_enough and now.count < count):
            idle = 0 if weight < CLEAR_GAIN * least else idle
            count, misfit, least = list_atoms(basis, best), now.misfit, weight
        state.iterations += 1
    clear(atoms, basis, z)
    seed(atoms, basis, best[:count], count, rules)


@helper
def _finish(basis: Basis, search: Search, row: Rows, rules: Rules) -> None:
    """Drop the entries that are only rounding, and try whether a plain step confirms the rest."""
    now, state, at, a = basis.fit[0], row.states[0], row.at, row.values
    kept, weakest, size, rtol = 0, np.inf, squared_norm(a, now.count), search.rtol
    for k in range(now.count):
        is_barred = rules.nonneg and a[k].real < 0
        if inner(a[k], a[k]) * now.count > (NEGLIGIBLE * rtol) ** 2 * size and not is_barred:
            at[kept], a[kept], weakest = at[k], a[k], min(weakest, inner(a[k], a[k]))
            kept += 1
    has_columns = search.columns.shape[0] > 0
    if has_columns and (kept < now.count or now.misfit <= _NEARLY_EXACT * now.energy):
        now.misfit = remainder(search.columns, at, a, kept, row.c, search.remainder)

    strongest, lowest = zeros(basis.d), 0.0 if rules.nonneg else -np.inf
    for block in range(0, basis.c.size, width(basis.c)):
        strongest = at_least(power(at_least(load(basis.c, block), lowest)), strongest)
    is_full = now.count == state.limit or now.misfit <= now.goal
    is_exact = now.misfit <= rtol**2 * now.energy
    entering = largest(strongest) / (2 * state.limit + 2) ** 2  # by a step that is safe for any s
    stands = entering <= max(weakest if is_full else 0.0, rtol**2 * (size + now.energy))
    state.converged, state.took_usual_step = has_columns and (is_exact or stands), False
    state.is_doubtful = (now.is_doubtful or not is_full) and not is_exact
    state.count, state.magnitude, state.iterations = kept, np.sqrt(size), state.iterations + 2
    state.misfit, state.distance, state.restarts = now.misfit, now.misfit, 0
    judge(state, row.c, search.remainder, search.row_weights)


@addressable
def search_row(
    c: Array,
    at: Array,
    values: Array,
    states: Array,
    z: Array,
    atoms: Atoms,
    basis: Basis,
    rules: Rules,
    search: Search,
) -> None:
    """Solve a row from the atoms that it holds, given z, its correlations with all atoms."""
    now, state, row = basis.fit[0], states[0], Rows(c, at, values, states)
    allowed = (state.goal * state.norm) ** 2 * (1 - 1e-9) - state.unreachable
    now.goal = allowed / search.mean_weight if search.fewest and allowed > 0 else -np.inf
    now.energy, now.is_doubtful = squared_norm(c, c.size), False
    now.slack = _SLACK * rules.eps * now.energy
    # Rounding could let a fit grow past the rank, and so past the basis's room.
    asked, state.limit = state.limit, min(state.limit, basis.at.size - 1)
    clear(atoms, basis, z)
    if state.count:
        seed(atoms, basis, at[: state.count], state.limit, rules)
    _fill(atoms, basis, search, row, rules)
    promised = now.misfit - now.slack
    if not now.is_doubtful:
        is_promising = now.goal < 0 and now.misfit < _PROMISING * now.energy
        polish(atoms, basis, state.limit, search.sweeps[np.int64(is_promising)], rules)
    if state.restarts and now.misfit > now.slack:
        _restart(atoms, basis, search, z, state, rules)
    _settle(basis, search, row)
    _finish(basis, search, row, rules)
    state.limit = asked
    if rules.is_strict and not now.is_doubtful:
        state.promised = max(promised, now.misfit)


@kernel
def pursue(
    search: int, s: int, rows: tuple[Array, ...], z: Array, tables: tuple[Array, ...]
) -> int:
    """Call `search_row`, bound for s entries, on each row. Count the doubtful and unconfirmed.

    The rows' samples are in the signal's dtype. For a matrix, z is scratch for `correlate`, which
    takes the tables. For other operators it holds the correlations.
    """
    (c, at, values, states), unfinished = rows, 0
    for row in range(states.size):
        if row % len(z) == 0 and len(tables[0]):
            correlate(tables[0], tables[1], c[row : row + len(z)], tables[2], z)
        state = states[row : row + 1]
        call(search, (c[row], at[row, :s], values[row, :s], state, z[row % len(z)]))
        unfinished += state[0].is_doubtful or not state[0].converged
    return unfinished
