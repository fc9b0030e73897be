"""Stepwise least squares, for `recover` and the regressors: add, drop and swap single atoms.

Adding atom j takes |cⱼ|²/dⱼ off the misfit. Always adding the best is order-recursive matching
pursuit. In single precision each choice can be checked against what rounding could hide.
"""

from typing import Any, NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._address import call_python
from tlambda.kernels._basis import ERROR, FREE, Atoms, Basis, accept, cheapest, propose, remove
from tlambda.kernels._bits import trailing_zeros
from tlambda.kernels._jit import helper
from tlambda.kernels._lanes import (
    at_least,
    largest,
    load,
    mask_above,
    power,
    store,
    where_above,
    width,
    zeros,
)
from tlambda.kernels._scalars import inner, squared_norm
from tlambda.kernels._watch import count_work

NONE = -1
_BREAKTHROUGH = 0.85  # A swap that leaves this share of the misfit hints at an exact fit: try on.
_CLEAR_LEAD = 0.998  # A gain below this share of the best is no rival.
_TIE = 1e-12  # Gains this close go to the lowest index, whatever the units did to their rounding.
# (|c| + δ)² ≤ (1 + κ)|c|² + δ²/κ bounds a gain, with δ the error of c in single precision.
_KAPPA, _SQUARED_ERROR_OVER_KAPPA = 2e-5, 3e-9
_SUSPECT = 1e30  # the score of an atom too near the span for its gain to be known
# Times eps: the error of a fresh d, and of a removal's cost against √(misfit·energy).
_D_ERROR, _COST_ERROR = 8, 100
_STEPS_AN_ATOM, _SPARE_STEPS = 4, 64  # Non-negative fits also lose atoms, and could cycle.
_WIDE_EPS = 1e-10  # Any eps below this is double precision's.


class Rules(NamedTuple):
    nonneg: bool
    is_strict: bool  # Growth is plain order-recursive pursuit's, even if entries cancel.
    is_checked: bool  # and ends at a choice that rounding may have decided
    cancelling: float  # Beyond this many times the data's size, entries cancel each other.
    eps: float  # of the search's precision
    least_distance: float  # a d that is not rounding alone
    least_product: float  # likewise |c|², against the sizes of the data and of x
    least_gain: float  # against the data's energy
    trusted: float  # the error of a basis vector beyond which
    confirm: int  # the Python function of this `id` is asked whether its atom lies in the span
    work: int  # multiplications for a row of A*A


@helper
def burden(misfit: float, size: float, now: Any, rules: Rules) -> float:
    """What a better fit lowers: entries that cancel must lower the misfit in proportion."""
    return misfit * max(size / (rules.cancelling**2 * now.energy), 1.0)


@helper
def _pays(misfit: float, size: float, before: float, now: Any, rules: Rules) -> bool:
    is_modest = size <= rules.cancelling**2 * now.energy
    return is_modest or burden(misfit, size, now, rules) < burden(before, now.squares, now, rules)


@helper
def _is_sound(error: float, now: Any, rules: Rules) -> bool:
    """Whether the proposed basis vector is more than rounding."""
    now.is_spanned = not error < 1
    if rules.trusted < error < 1:
        call_python(rules.confirm, now.proposed, now.count)
    return not now.is_spanned


@helper
def _score(
    basis: Basis, rules: Rules, extra: float, shift: float, cutoff: float, near: float
) -> Any:
    """Write each atom's gain, and return the best. Those too near the span get `near`."""
    best, lowest = zeros(basis.d), 0.0 if rules.nonneg else -np.inf
    for block in range(0, basis.c.size, width(basis.d)):
        c, d = at_least(load(basis.c, block), lowest), load(basis.d, block)
        gains = where_above(d, cutoff, (power(c) + extra) / (d + shift), near)
        store(basis.scores, block, gains)
        best = at_least(gains, best)
    return largest(best)


@helper
def _above(basis: Basis, bound: float) -> tuple[int, bool]:
    """The first atom whose score is above the bound, and whether another is."""
    found, hit_count = 0, 0
    for block in range(basis.c.size - width(basis.d), -1, -width(basis.d)):
        hits: Any = mask_above(load(basis.scores, block), bound)
        lowest: Any = np.int64(trailing_zeros(hits | np.uint64(1 << 63)))
        found = block + lowest if hits else found
        hit_count += np.int64(hits != 0) + np.int64(hits >> np.uint64(lowest) > 1)  # type: ignore[assignment]
    return found, hit_count > 1


@helper
def _first_best(basis: Basis, best: float, rules: Rules) -> int:
    return _above(basis, best * (1 - max(4 * rules.eps, _TIE)))[0]


@helper
def _drift(now: Any, rules: Rules) -> float:
    """How wrong a d can be."""
    return _D_ERROR * rules.eps + 2 * now.error / ERROR


@helper
def choose(basis: Basis, rules: Rules) -> int:
    """The atom that gains most; NONE if none gains, or if the choice is doubtful."""
    now = basis.fit[0]
    scale, drift = max(now.energy, now.squares), _drift(now, rules)
    extra, shift, cutoff, near = -rules.least_product * scale, 0.0, rules.least_distance, 0.0
    if rules.is_checked:  # Score the most that each atom could gain.
        extra, shift, cutoff, near = _SQUARED_ERROR_OVER_KAPPA * scale, -drift, 2 * drift, _SUSPECT
    best = _score(basis, rules, extra, shift, cutoff, near)
    if not best > rules.least_gain * now.energy:
        return NONE
    j, has_rival = _above(basis, best * _CLEAR_LEAD)
    if has_rival:
        j = _first_best(basis, best, rules)
    if rules.is_checked:
        least = (inner(basis.c[j], basis.c[j]) - extra) / (abs(basis.d[j]) + drift)
        least *= 1 - 2 * _KAPPA
        is_close = has_rival or least < best * _CLEAR_LEAD
        if best > _SUSPECT / 2 or least <= 0 or (is_close and _above(basis, least)[1]):
            now.is_doubtful = True
            return NONE
    return j


@helper
def choose_among(basis: Basis, is_allowed: Array, rules: Rules) -> int:
    """The atom that gains most of those marked with 1, or NONE."""
    _score(basis, rules, 0.0, 0.0, rules.least_distance, 0.0)
    best = zeros(basis.d)
    for block in range(0, basis.c.size, width(basis.d)):
        gains = load(basis.scores, block) * load(is_allowed, block)
        store(basis.scores, block, gains)
        best = at_least(gains, best)
    if not largest(best) > rules.least_gain * basis.fit[0].energy:
        return NONE
    return _first_best(basis, largest(best), rules)


@helper
def _remember_signs(basis: Basis) -> None:
    for block in range(0, basis.x.size, width(basis.x)):
        store(basis.weights[2], block, at_least(load(basis.x, block), 0.0))


@helper
def _mend_signs(basis: Basis) -> None:
    """From the last non-negative fit towards x, drop whatever reaches zero (Lawson and Hanson)."""
    before, now = basis.weights[2], basis.fit[0]
    while True:
        back, leaving = 0.0, FREE
        for slot in range(basis.at.size):
            x = basis.x[slot].real
            if basis.at[slot] != FREE and x < 0 and x / (x - before[slot].real) >= back:
                back, leaving = x / (x - before[slot].real), slot
        if leaving == FREE:
            now.squares = squared_norm(basis.x, basis.x.size)
            return
        for slot in range(basis.at.size):
            before[slot] = max((basis.x[slot] + back * (before[slot] - basis.x[slot])).real, 0.0)
        remove(basis, leaving)


@helper
def add(atoms: Atoms, basis: Basis, j: int, rules: Rules, keeps_signs: bool) -> bool:
    """Add atom j, or else bar it: if it lies in the span, or only brings entries that cancel."""
    now = basis.fit[0]
    count_work(now, rules.work + now.count * basis.c.size)
    slot, error, size, lowest = propose(atoms, basis, j)
    misfit = now.misfit - inner(basis.y[now.count], basis.y[now.count])
    is_wanted = rules.is_strict or _pays(misfit, size, now.misfit, now, rules)
    if not (is_wanted and _is_sound(error, now, rules)):
        basis.d[j] = np.inf
        return False
    if keeps_signs:
        _remember_signs(basis)
    accept(atoms, basis, slot)
    now.squares, now.error, now.newest = size, now.error + error, slot
    if keeps_signs and lowest < 0:
        _mend_signs(basis)
    return True


@helper
def seed(atoms: Atoms, basis: Basis, at: Array, limit: int, rules: Rules) -> None:
    """Add these atoms, as far as they are independent, up to the limit."""
    now = basis.fit[0]
    for j in at:
        if now.count < limit and rules.least_distance < basis.d[j] < np.inf:
            add(atoms, basis, j, rules, False)
    if rules.nonneg and at.size:
        _remember_signs(basis)
        _mend_signs(basis)


@helper
def most_steps(limit: int) -> int:
    return _STEPS_AN_ATOM * limit + _SPARE_STEPS


@helper
def grow(atoms: Atoms, basis: Basis, limit: int, enough: float, rules: Rules) -> None:
    """Add the best atoms, up to the limit or until the misfit is `enough`."""
    now, steps = basis.fit[0], most_steps(limit)
    while steps and now.count < limit and now.misfit > enough:
        j = choose(basis, rules)
        if j == NONE:
            return
        steps -= add(atoms, basis, j, rules, rules.nonneg)


@helper
def shrink(basis: Basis, limit: int, rules: Rules) -> None:
    """Drop the cheapest atoms: down to the limit, and while the goal is met or they add nothing."""
    now = basis.fit[0]
    while now.count > limit or (now.count > 1 and now.misfit < max(now.goal, now.slack)):
        slot, cost = cheapest(basis)
        spare = max(now.goal - now.slack - now.misfit, rules.least_gain * now.energy)
        if now.count <= limit and not cost <= spare:
            return
        _remember_signs(basis)
        remove(basis, slot)
        now.squares, now.newest = squared_norm(basis.x, basis.x.size), FREE
        if rules.nonneg:
            _mend_signs(basis)


@helper
def _can_be_replaced(basis: Basis, slot: int, rules: Rules) -> bool:
    """Whether some atom would gain more than removing this slot costs, by a margin for rounding."""
    rows, weights, slots, pitch = basis.rows, basis.weights[0], basis.x.size, basis.rows.shape[1]
    now, first, spread, best = basis.fit[0], basis.first[slot], 0.0, zeros(basis.d)
    count, drift, lowest = now.count, 2 * _drift(now, rules), 0.0 if rules.nonneg else -np.inf
    for k in range(first, count):
        weights[k] = rows[k, slot].conjugate()
        spread += inner(weights[k], weights[k])
    # With u the direction that only this slot spans, atom j would have c + u·x/H and d + |u|²/H.
    scale = 1 / spread
    released = basis.x[slot] * scale
    needed = inner(released, released) * spread * (1 + drift)
    needed += _COST_ERROR * rules.eps * np.sqrt(abs(now.misfit) * now.energy)
    for block in range(0, basis.c.size, width(rows)):
        own = zeros(rows)
        for k in range(first, count):
            own += load(rows, k * pitch + slots + block) * weights[k]
        c = at_least(load(basis.c, block) + own * released, lowest)
        best = at_least(power(c) - (load(basis.d, block) + power(own) * scale) * needed, best)
    return largest(best) > drift * needed


@helper
def _replace(atoms: Atoms, basis: Basis, slot: int, rules: Rules) -> bool:
    """Give this slot to the atom that serves best there, and say whether that is another."""
    now, leaving, before = basis.fit[0], basis.at[slot], basis.fit[0].misfit
    remove(basis, slot)
    best = _score(basis, rules, 0.0, 2 * _drift(now, rules), rules.least_distance, 0.0)
    j = _first_best(basis, best, rules) if best > 0 else leaving
    free, error, size, lowest = propose(atoms, basis, j)
    misfit = now.misfit - best
    is_better = j != leaving and misfit < before and _pays(misfit, size, before, now, rules)
    is_better = is_better and not (rules.nonneg and lowest < 0) and _is_sound(error, now, rules)
    if not is_better:
        free, error, size, lowest = propose(atoms, basis, leaving)
    accept(atoms, basis, free)
    now.squares, now.newest = size, free if is_better else FREE
    return is_better


@helper
def _swap(atoms: Atoms, basis: Basis, sweeps: float, rules: Rules) -> None:
    """Go round the slots `sweeps` times, or for longer while an exact fit seems near."""
    now = basis.fit[0]
    count, slot, trials, kept = now.count, -1, 0, 0 if now.newest == FREE else 1
    allowed = sweeps * count
    while kept < count and trials + 1 <= allowed:
        slot = slot + 1 if slot + 1 < basis.at.size else 0
        if basis.at[slot] == FREE or slot == now.newest:
            continue
        count_work(now, count * basis.c.size)
        trials, kept, before = trials + 1, kept + 1, now.misfit
        if _can_be_replaced(basis, slot, rules) and _replace(atoms, basis, slot, rules):
            kept = 1
            if now.misfit < _BREAKTHROUGH * before:
                allowed = max(allowed, trials + count)


@helper
def polish(atoms: Atoms, basis: Basis, limit: int, sweeps: float, rules: Rules) -> None:
    """Swap single atoms, unless the fit is exact, and keep only those that are needed."""
    now = basis.fit[0]
    # Single precision cannot tell which entries of an exact fit are needed.
    if now.misfit > now.slack or rules.eps < _WIDE_EPS:
        shrink(basis, limit, rules)
        if now.misfit > now.slack:
            _swap(atoms, basis, sweeps, rules)
            shrink(basis, limit, rules)
