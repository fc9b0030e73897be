"""The plain step a⁺ = top_s(a + μ·A*(c − Aa)), on a sparse a that is kept in slots."""

import numpy as np

from tlambda.kernels._fit import DIRECTION, PRODUCT, SLOPE, STORED, VALUE, Slots, multiply
from tlambda.kernels._gram import Spread, locate, spread_entries
from tlambda.kernels._jit import helper
from tlambda.kernels._scalars import is_complex, like
from tlambda.kernels._select import MODULUS, POSITIVE_PART, scan, select
from tlambda.kernels._view import View

# Off the support the gradient is much like noise. About k of its n entries pass its level times
# the root of ln(n/k) times these, if real and if complex: for k near 2s, and for k far below s.
_NEAR_TAILS, _FAR_TAILS = (1.1, 0.72), (1.6, 1.0)
_FALSE_SHARE = 1 / 16  # of s: the noise that a choosy step lets in


@helper
def rank_entries(view: View, slots: Slots, s: int, level: float, nonneg: bool) -> None:
    """List top_s(a + μv) in `found`. Ranking a/μ + v instead spares a dense pass.

    A choosy step lists only those that stand out from the noise, if they are half of s or more.
    The others would cost rows of G, and mostly leave again.
    """
    v, now, kind = view.signal, slots.progress[0], np.int64(is_complex(view.signal))
    least, ranking = np.inf if now.count == s else 0.0, POSITIVE_PART if nonneg else MODULUS
    for k in range(now.count):
        entry = v[view.at[k]] = slots.vectors[VALUE, k] / now.step + slots.vectors[SLOPE, k]
        least = min(least, abs(entry))
    if now.is_choosy:
        floor = level * np.sqrt(_FAR_TAILS[kind] * np.log(v.size / (_FALSE_SHARE * s)))
        now.found = scan(v, s, ranking, 1.0, floor ** (1 + kind), slots.found, slots.keys)[0]
        now.is_choosy = 2 * now.found >= s
    if not now.is_choosy:
        guess = level * np.sqrt(_NEAR_TAILS[kind] * np.log(max(1.0, v.size / (2 * s + 16))))
        now.found = select(v, s, ranking, max(guess, 0.999 * least), slots.found, slots.keys)[0]


@helper
def propose(view: View, slots: Slots) -> None:
    """Append the new entries, write the step as DIRECTION, and mark who stays in `is_free`."""
    v, at, vectors, now = view.signal, view.at, slots.vectors, slots.progress[0]
    end = now.count
    for k in range(end):
        v[at[k]] = 0
    for k in range(now.found):
        position = slots.found[k]
        if v[position] != 0:
            at[end], vectors[VALUE, end], vectors[SLOPE, end] = position, 0, v[position]
            end += 1
        v[position] = 1
    for k in range(end):
        stays = slots.is_free[k] = v[at[k]] != 0
        vectors[DIRECTION, k] = now.step * vectors[SLOPE, k] if stays else -vectors[VALUE, k]
    now.end = end


@helper
def leaving_product(view: View, spread: Spread, slots: Slots) -> None:
    """Cut DIRECTION to the entries that leave, and multiply by G: stored, but for the new ones."""
    direction, product, row = slots.vectors[DIRECTION], slots.vectors[PRODUCT], slots.narrow[0]
    count, end = slots.progress[0].count, slots.progress[0].end
    for k in range(end):
        direction[k] = 0 if slots.is_free[k] else direction[k]
    multiply(view, slots, count)
    for k in range(count, end):
        locate(spread, view.at[k], slots.places, k)
        product[k] = 0
    for leaving in range(count):
        if direction[leaving] != 0:
            spread_entries(spread, slots.places, leaving, count, end, row)
            for k in range(end - count):
                product[np.uint64(count + k)] += row[k] * direction[leaving]


@helper
def _look_up(spread: Spread, slots: Slots, slot: int, count: int) -> None:
    """Store G between this slot and the first `count`."""
    stored, row = slots.gram, slots.narrow[0]
    spread_entries(spread, slots.places, slot, 0, count, row)
    for k in range(slot):
        stored[slot, k] = row[k]
    stored[slot, slot] = row[slot] * like(row, 0.5)
    for k in range(slot + 1, count):
        stored[k, slot] = row[k].conjugate()


@helper
def reseat(view: View, spread: Spread, slots: Slots) -> None:
    """Move those that stay into the first slots, and look up G for the changed ones."""
    at, vectors, now = view.at, slots.vectors, slots.progress[0]
    old, count, changed, last = now.count, now.found, 0, now.end - 1
    for k in range(count):
        if not slots.is_free[k]:
            while not slots.is_free[last]:
                last -= 1
            at[k], vectors[VALUE, k] = at[last], vectors[VALUE, last]
            vectors[SLOPE, k], last = vectors[SLOPE, last], last - 1
        elif k < old:
            continue
        if now.source == STORED:
            locate(spread, at[k], slots.places, k)
            slots.found[changed] = k
            changed += 1
    for k in range(changed):
        slot = slots.found[k]
        _look_up(spread, slots, slot, max(min(old, count), slot + 1))
    now.count = count
