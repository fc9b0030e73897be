"""The greedy route, for a chunk of rows: order-recursive matching pursuit, then single swaps.

Adding atom j takes |cⱼ|²/dⱼ off the misfit. In single precision every choice can be checked
against what rounding could hide, and a row with a doubtful one is left for double precision.
"""

from typing import Any, NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._answers import Rows
from tlambda.kernels._basis import FREE, Atoms, Basis, accept, propose, removal_costs, remove
from tlambda.kernels._bits import trailing_zeros
from tlambda.kernels._columns import dot, subtract_columns
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._lanes import (
    at_least,
    conjugate,
    largest,
    load,
    mask_above,
    power,
    store,
    total,
    where_above,
    width,
    zeros,
)
from tlambda.kernels._scalars import inner, squared_norm
from tlambda.kernels._watch import is_stopped

# Entries this many times the data's size cancel each other. See `_pays`.
CANCELLING = 5.0
# A misfit this small, or a swap that leaves this share of it, hints at an exact fit: try on.
_PROMISING, _BREAKTHROUGH = 0.02, 0.85
_CLEAR_LEAD = 0.998
_TIE = 1e-12  # Gains this close go to the lowest index, whatever the units did to their rounding.

PROGRESS = np.dtype(
    [
        ("energy", np.float64),  # ‖c‖²
        ("misfit", np.float64),
        ("slack", np.float64),  # how wrong that can be
        ("size", np.float64),  # ‖x‖²
        ("spread", np.float64),  # about the trace of the inverse Gram matrix
        ("goal", np.float64),  # the misfit at which to stop, or −1
        ("change", np.float64),
        ("count", np.int64),
        ("newest", np.int64),  # the slot filled last
        ("is_doubtful", np.bool_),
    ],
    align=True,
)


class Search(NamedTuple):
    nonneg: bool
    is_strict: bool  # growth must be plain order-recursive pursuit's, cancelling or not
    overshoot: int  # grow to this many times the limit, and a few more, before cutting back
    sweeps: float  # how often to try a swap for each entry, while there is no such hint
    rtol: float
    eps: float  # of the search's precision
    gain: float  # the atoms are this times the columns of A
    work: int  # multiplications for a row of A*A


class Scratch(NamedTuple):
    basis: Basis
    remainder: Array
    progress: Array


@helper
def _pays(misfit: float, size: float, now: Any) -> bool:
    """Whether a new fit is better, if entries that cancel must lower the misfit in proportion."""
    usual = CANCELLING**2 * now.energy
    return misfit * max(size, usual) < now.misfit * max(now.size, usual) or size <= usual


@helper
def _score(
    basis: Basis, floor: float, extra: float, shift: float, cutoff: float, spanned: float
) -> float:
    """Write each atom's gain, and return the best. Those too near the span get `spanned`."""
    best = zeros(basis.d)
    for block in range(0, basis.c.size, width(basis.d)):
        c, d = at_least(load(basis.c, block), floor), load(basis.d, block)
        gains = where_above(d, cutoff, (power(c) + extra) / (d + shift), spanned)
        store(basis.scores, block, gains)
        best = at_least(gains, best)
    return largest(best)


@helper
def _can_be_replaced(
    basis: Basis, count: int, slot: int, floor: float, blur: float, least: float
) -> bool:
    """Whether some atom would gain more than removing this slot costs, by a margin for rounding."""
    rows, weights, slots, pitch = basis.rows, basis.weights[0], basis.x.size, basis.rows.shape[1]
    first, spread, best = basis.first[slot], 0.0, zeros(basis.d)
    for k in range(first, count):
        weights[k] = rows[k, slot].conjugate()
        spread += inner(weights[k], weights[k])
    # With u the direction that only this slot spans, atom j would have c + u·x/H and d + |u|²/H.
    scale = 1 / spread
    released = basis.x[slot] * scale
    needed = inner(released, released) * spread * (1 + blur) + least
    for block in range(0, basis.c.size, width(rows)):
        own = zeros(rows)
        for k in range(first, count):
            own += load(rows, k * pitch + slots + block) * weights[k]
        c = at_least(load(basis.c, block) + own * released, floor)
        best = at_least(power(c) - (load(basis.d, block) + power(own) * scale) * needed, best)
    return largest(best) > blur * needed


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
def _settle(atoms: Atoms, scratch: Scratch, rows: Rows, row: int, search: Search) -> None:
    """Write the answer out and find its true misfit. A matrix's columns refine it to rounding."""
    basis, now, r = scratch.basis, scratch.progress[0], scratch.remainder
    at, a, count, held = rows.indices[row], rows.values[row], 0, basis.rows
    for slot in range(held.shape[0]):
        if basis.at[slot] != FREE:
            at[count], a[count] = basis.at[slot], basis.x[slot] * search.gain
            count += 1
    if atoms.wide.shape[0] == 0:  # The rows are orthonormal, so ‖A*r‖ = ‖r‖.
        now.misfit = squared_norm(basis.c, basis.c.size) / search.gain**2
        return
    c, slope, step, last = rows.c[row].view(a.dtype), basis.weights[1], basis.weights[2], 0.0
    for _ in range(8):
        for i in range(r.size):
            r[i] = c[i]
        subtract_columns(atoms.wide, at, a, count, r)
        now.misfit, now.change, length, k = squared_norm(r, r.size), 0.0, 0.0, 0
        for block in range(0, basis.x.size, width(held)):
            store(slope, block, zeros(held))
            store(step, block, zeros(held))
        for slot in range(held.shape[0]):
            if basis.at[slot] != FREE:
                slope[slot] = dot(atoms.wide[basis.at[slot]], r)
                now.change += inner(slope[slot], slope[slot])
        for first in range(0, count * held.shape[1], held.shape[1]):
            along = zeros(held)
            for block in range(0, basis.x.size, width(held)):
                along += conjugate(load(held, first + block)) * load(slope, block)
            share = total(along)
            for block in range(0, basis.x.size, width(held)):
                store(step, block, load(step, block) + load(held, first + block) * share)
        for slot in range(held.shape[0]):
            if basis.at[slot] != FREE:
                a[k] += step[slot]
                length += inner(step[slot], step[slot])
                k += 1
        # Corrections shrink geometrically, until they are rounding themselves.
        shrinkage = (
            length / last
            if last > 0
            else max(length / now.size, (search.eps * now.spread / 4) ** 2)
        )
        now.change *= min(shrinkage, 1.0)
        accuracy = search.rtol if now.misfit > 1e-8 * now.energy else search.rtol / 1000
        if not length * shrinkage > accuracy**2 * now.size or (last > 0 and shrinkage > 0.25):
            break
        last = length


@helper
def _mend_signs(basis: Basis, now: Any) -> None:
    """From the last non-negative fit towards x, drop whatever reaches zero (Lawson and Hanson)."""
    before = basis.weights[2]
    while True:
        back, leaving = 0.0, FREE
        for slot in range(basis.rows.shape[0]):
            x = basis.x[slot].real
            if basis.at[slot] != FREE and x < 0 and x / (x - before[slot].real) >= back:
                back, leaving = x / (x - before[slot].real), slot
        if leaving == FREE:
            now.size = squared_norm(basis.x, basis.x.size)
            return
        for slot in range(basis.rows.shape[0]):
            before[slot] = max((basis.x[slot] + back * (before[slot] - basis.x[slot])).real, 0)
        now.misfit += remove(basis, now.count, leaving)
        now.count -= 1


@helper
def _remember_signs(basis: Basis) -> None:
    for block in range(0, basis.x.size, width(basis.x)):
        store(basis.weights[2], block, load(basis.x, block))


@helper
def _grow(
    atoms: Atoms, scratch: Scratch, rows: Rows, row: int, limit: int, search: Search, watch: Array
) -> None:
    basis, now, eps = scratch.basis, scratch.progress[0], search.eps
    checks = search.is_strict and eps > 1e-10
    floor = 0.0 if search.nonneg else -np.inf
    negligible = max((search.rtol / 4) ** 2 / max(limit, 1), 200 * eps * eps) * now.energy
    for _ in range(4 * limit + 64):
        if abs(now.misfit - now.goal) < now.slack and now.count <= rows.limits[row]:
            _settle(atoms, scratch, rows, row, search)
            now.slack = 16 * eps * np.sqrt(now.misfit * (now.energy + now.size))
        if now.count >= limit or now.misfit <= now.goal:
            return
        if is_stopped(watch, search.work + now.count * basis.c.size):
            return
        # (|c| + δ)² ≤ (1 + κ)|c|² + δ²/κ bounds a gain, with κ = 2e-5 and δ the error of c.
        extra = 3e-9 * max(now.energy, now.size) if checks else 0.0
        blur = 2 * eps * (4 + now.spread) if checks else 0.0
        cutoff, spanned = (2 * blur, 1e30) if checks else (1000 * eps, 0.0)
        best = _score(basis, floor, extra, -blur, cutoff, spanned)
        if not best > negligible:
            return
        j, has_rival = _above(basis, best * _CLEAR_LEAD)
        if has_rival:
            j = _above(basis, best * (1 - max(4 * eps, _TIE)))[0]
        if checks:
            least = (inner(basis.c[j], basis.c[j]) - extra) / (abs(basis.d[j]) + blur) * (1 - 4e-5)
            is_close = has_rival or least < best * _CLEAR_LEAD
            if best > 1e29 or least <= 0 or (is_close and _above(basis, least)[1]):
                now.is_doubtful = True
                return
        slot, spread, size, lowest = propose(basis, now.count, j)
        is_spanned = 16 * eps * spread > 1
        if is_spanned or not (search.is_strict or _pays(now.misfit - best, size, now)):
            basis.d[j] = np.inf
            continue
        if search.nonneg:
            _remember_signs(basis)
        now.misfit -= accept(atoms, basis, now.count, j, slot)
        now.count, now.size, now.spread, now.newest = now.count + 1, size, now.spread + spread, slot
        if search.nonneg and lowest < 0:
            _mend_signs(basis, now)


@helper
def _shrink(basis: Basis, now: Any, limit: int, nonneg: bool) -> None:
    """Drop the cheapest entries, down to the limit, and further while the goal is still met."""
    while now.count > limit or (now.count > 1 and now.misfit < now.goal):
        removal_costs(basis, now.count, basis.scores)
        cheapest = 0
        for slot in range(basis.rows.shape[0]):
            cheapest = slot if basis.scores[slot] < basis.scores[cheapest] else cheapest
        if now.count <= limit and now.misfit + basis.scores[cheapest] > now.goal - now.slack:
            return
        _remember_signs(basis)
        now.misfit += remove(basis, now.count, cheapest)
        now.count, now.size, now.newest = now.count - 1, squared_norm(basis.x, basis.x.size), FREE
        if nonneg:
            _mend_signs(basis, now)


@helper
def _swap(atoms: Atoms, basis: Basis, now: Any, search: Search, watch: Array) -> None:
    """Go round the entries, and give each one's place to the atom that serves best there."""
    count, eps, floor = now.count, search.eps, 0.0 if search.nonneg else -np.inf
    blur, least = 4 * eps * (4 + now.spread), 100 * eps * np.sqrt(abs(now.misfit) * now.energy)
    slot, trials, kept = -1, 0, 0 if now.newest == FREE else 1
    allowed = (
        max(search.sweeps, 2.0 if now.goal < 0 < _PROMISING * now.energy - now.misfit else 0.0)
        * count
    )
    while kept < count and trials + 1 <= allowed:
        slot = slot + 1 if slot + 1 < basis.rows.shape[0] else 0
        if basis.at[slot] == FREE or slot == now.newest:
            continue
        if is_stopped(watch, count * basis.c.size):
            return
        trials, kept = trials + 1, kept + 1
        if not _can_be_replaced(basis, count, slot, floor, blur, least):
            continue
        leaving, misfit = basis.at[slot], now.misfit + remove(basis, count, slot)
        best = _score(basis, floor, 0.0, blur, 1000 * eps, 0.0)
        j = _above(basis, best * (1 - max(4 * eps, _TIE)))[0] if best > 0 else leaving
        free, spread, size, lowest = propose(basis, count - 1, j)
        is_sound = j != leaving and 16 * eps * spread < 1 and not (search.nonneg and lowest < 0)
        if is_sound and misfit - best < now.misfit and _pays(misfit - best, size, now):
            kept, now.newest = 1, free
            if misfit - best < _BREAKTHROUGH * now.misfit:
                allowed = max(allowed, trials + count)
        else:
            j, now.newest = leaving, FREE
            free, spread, size, lowest = propose(basis, count - 1, j)
        now.misfit, now.size = misfit - accept(atoms, basis, count - 1, j, free), size


@helper
def _solve(
    atoms: Atoms,
    scratch: Scratch,
    z: Array,
    rows: Rows,
    row: int,
    goal: float,
    search: Search,
    watch: Array,
) -> None:
    basis, now = scratch.basis, scratch.progress[0]
    for block in range(0, basis.c.size, width(z)):
        store(basis.c, block, load(z, block))
        store(basis.d, block, load(atoms.distances, block))
    for block in range(0, basis.x.size, width(z)):
        store(basis.x, block, zeros(z))
    for slot in range(basis.rows.shape[0]):
        basis.at[slot] = FREE
    now.energy = now.misfit = squared_norm(rows.c[row], rows.c.shape[1])
    now.slack, now.goal, now.change = 64 * search.eps * now.energy, goal, np.inf
    now.size, now.spread, now.count, now.newest, now.is_doubtful = 0.0, 0.0, 0, FREE, False
    limit, outcome = rows.limits[row], rows.outcomes[row]

    if search.overshoot:
        reach = min(search.overshoot * limit + 8, basis.rows.shape[0] - 1)
        _grow(atoms, scratch, rows, row, reach, search, watch)
        _shrink(basis, now, limit, search.nonneg)
    _grow(atoms, scratch, rows, row, limit, search, watch)
    ceiling = now.misfit - now.slack
    is_full = now.count == limit or now.misfit <= now.goal
    if is_full and not now.is_doubtful and (now.misfit > now.slack or search.eps < 1e-10):
        _shrink(basis, now, limit, search.nonneg)
        _swap(atoms, basis, now, search, watch)
        _shrink(basis, now, limit, search.nonneg)
    _settle(atoms, scratch, rows, row, search)

    at, a, kept, weakest = rows.indices[row], rows.values[row], 0, np.inf
    size = squared_norm(a, now.count)
    for k in range(now.count):
        is_barred = search.nonneg and a[k].real < 0
        if inner(a[k], a[k]) * now.count > (search.rtol / 4) ** 2 * size and not is_barred:
            at[kept], a[kept], weakest = at[k], a[k], min(weakest, inner(a[k], a[k]))
            kept += 1
    rows.counts[row] = kept

    # A plain step with μ = 1/2, which is safe for any two atoms, confirms the support.
    strongest, floor = zeros(basis.d), 0.0 if search.nonneg else -np.inf
    for block in range(0, basis.c.size, width(z)):
        strongest = at_least(power(at_least(load(basis.c, block), floor)), strongest)
    entering = largest(strongest) / 4
    is_exact = now.misfit <= search.rtol**2 * now.energy
    stands = entering <= max(weakest if is_full else 0.0, search.rtol**2 * size)
    outcome["converged"] = atoms.wide.shape[0] > 0 and (is_exact or stands)
    is_short = not is_full or (now.misfit > now.goal >= 0 and now.count < limit)
    outcome["is_doubtful"] = (now.is_doubtful or is_short) and not is_exact
    outcome["misfit"] = outcome["distance"] = now.misfit
    outcome["size"], outcome["change"] = np.sqrt(size), np.sqrt(now.change) / 2
    outcome["step"], outcome["iterations"] = 0.0, 2
    outcome["ceiling"] = max(ceiling, now.misfit) if search.is_strict else np.inf


@kernel
def pursue(
    atoms: Atoms, scratch: Scratch, z: Array, rows: Rows, goals: Array, search: Search, watch: Array
) -> None:
    """Solve each row, given z, its correlations with the atoms."""
    for row in range(rows.counts.size):
        _solve(atoms, scratch, z[row], rows, row, goals[row], search, watch)
