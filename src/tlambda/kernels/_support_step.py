"""The plain step a⁺ = top_s(a + μ·A*(c − Aa)), on a sparse a that is kept in slots."""

import numpy as np

from tlambda.kernels._fit import DIRECTION, PRODUCT, SLOPE, STORED, VALUE, Slots, multiply
from tlambda.kernels._gram import Gram, gram_entries, locate
from tlambda.kernels._jit import helper
from tlambda.kernels._scalars import inner, is_complex, like, squared_norm
from tlambda.kernels._select import MODULUS, POSITIVE_PART, select
from tlambda.kernels._view import View

# Off the support the gradient is much like noise. About 2s of its entries pass this many times
# its level, times the root of ln(n/2s).
_REAL_TAIL, _COMPLEX_TAIL = 1.05, 0.85


@helper
def rank_entries(view: View, slots: Slots, s: int, level: float, nonneg: bool) -> None:
    """List top_s(a + μv) in `found`. Ranking a/μ + v instead spares a dense pass."""
    v, now = view.signal, slots.progress[0]
    least = np.inf if now.count == s else 0.0
    for k in range(now.count):
        entry = v[view.at[k]] = slots.vectors[VALUE, k] / now.step + slots.vectors[SLOPE, k]
        least = min(least, inner(entry, entry))
    depth = np.sqrt(np.log(max(1.0, v.size / (2 * s + 16))))
    guess = max(
        level * depth * (_COMPLEX_TAIL if is_complex(v) else _REAL_TAIL), 0.999 * least**0.5
    )
    ranking = POSITIVE_PART if nonneg else MODULUS
    now.found = select(v, s, ranking, guess, slots.found, slots.keys)[0]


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
        stays = view.is_free[k] = v[at[k]] != 0
        vectors[DIRECTION, k] = now.step * vectors[SLOPE, k] if stays else -vectors[VALUE, k]
    now.end = end


@helper
def leaving_product(view: View, gram: Gram, slots: Slots) -> None:
    """Cut DIRECTION to the entries that leave, and multiply by G: stored, but for the new ones."""
    direction, product, row = slots.vectors[DIRECTION], slots.vectors[PRODUCT], slots.narrow[0]
    count, end = slots.progress[0].count, slots.progress[0].end
    for k in range(end):
        direction[k], product[k] = 0 if view.is_free[k] else direction[k], 0
    for k in range(count, end):
        locate(gram, view.at[k], slots.places, k)
    if squared_norm(direction, count) == 0:
        return
    multiply(view, slots, count)
    for leaving in range(count):
        if direction[leaving] != 0:
            gram_entries(gram, slots.places, leaving, count, end, row)
            for k in range(end - count):
                product[np.uint64(count + k)] += row[k] * direction[leaving]


@helper
def _look_up(gram: Gram, slots: Slots, slot: int, count: int) -> None:
    """Store G between this slot and the first `count`."""
    stored, row = slots.gram, slots.narrow[0]
    gram_entries(gram, slots.places, slot, 0, count, row)
    for k in range(slot):
        stored[slot, k] = row[k]
    stored[slot, slot] = row[slot] * like(row, 0.5)
    for k in range(slot + 1, count):
        stored[k, slot] = row[k].conjugate()


@helper
def reseat(view: View, gram: Gram, slots: Slots) -> None:
    """Move those that stay into the first slots, and look up G for the changed ones."""
    at, vectors, now = view.at, slots.vectors, slots.progress[0]
    old, count, changed, last = now.count, now.found, 0, now.end - 1
    for k in range(count):
        if not view.is_free[k]:
            while not view.is_free[last]:
                last -= 1
            at[k], vectors[VALUE, k] = at[last], vectors[VALUE, last]
            vectors[SLOPE, k], last = vectors[SLOPE, last], last - 1
        elif k < old:
            continue
        if now.source == STORED:
            locate(gram, at[k], slots.places, k)
            slots.found[changed] = k
            changed += 1
    for k in range(changed):
        slot = slots.found[k]
        _look_up(gram, slots, slot, max(min(old, count), slot + 1))
    now.count = count
