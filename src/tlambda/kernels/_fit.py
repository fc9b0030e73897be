"""Least squares on a support, by conjugate gradients for the correction that the gradient asks for.

The products with G = A*A are in single precision, and each round's fresh gradient refines what
they leave. Small supports keep G; an entry stays in its slot, so only new ones are looked up.
"""

from typing import Any, NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper
from tlambda.kernels._lanes import conjugate, load, store, total, width, zeros
from tlambda.kernels._scalars import inner, like, squared_norm
from tlambda.kernels._views import View, correlate, fast_product, gram_row, subtract
from tlambda.kernels._watch import is_stopped

# The rows of `Slots.vectors`. The slope is A*(c − Aa).
VALUE, SLOPE, DIRECTION, PRODUCT, BEFORE = range(5)
# Where products come from.
STORED, NARROW, WIDE = range(3)

_MOST_STEPS = 500
_ROUGH_GAIN = 0.02  # A rough fit ends once a step takes less than this share off the misfit.


class Slots(NamedTuple):
    """One thread's scratch for a support, with room behind it for the entries that come in."""

    at: Array
    places: Array
    vectors: Array
    is_free: Array
    gram: Array  # the lower triangle of conj(G), with half its diagonal, and zeros above
    narrow: Array  # three rows, padded to whole lanes
    samples: Array  # three rows: the remainder, scratch, and zeros
    found: Array
    keys: Array


@helper
def look_up(view: View, slots: Slots, slot: int, count: int) -> None:
    """Store G between this slot and the first `count`."""
    gram, row = slots.gram, slots.narrow[0]
    gram_row(view, slots.at, slots.places, slot, 0 * slot, count, row)
    for k in range(slot):
        gram[slot, k] = row[k]
    gram[slot, slot] = row[slot] * like(row, 0.5)
    for k in range(slot + 1, count):
        gram[k, slot] = row[k].conjugate()


@helper
def _stored_product(gram: Array, narrow: Array, vector: Array, count: int, out: Array) -> None:
    """Each stored entry is read once, for both halves of G."""
    given, sums, step = narrow[1], narrow[2], width(gram)
    for first in range(0, count, step):
        store(given, first, zeros(gram))
        store(sums, first, zeros(gram))
    for k in range(count):
        given[k] = vector[k]
    # Two rows a pass share the loads and stores of both vectors. A last odd one has weight 0.
    for i in range(0, count, 2):
        upper, lower, weights = zeros(gram), zeros(gram), (given[i], given[i + 1])
        for first in range(0, i + 2, step):
            above = load(gram, i * gram.shape[1] + first)
            below, entries = load(gram, (i + 1) * gram.shape[1] + first), load(given, first)
            upper, lower = upper + conjugate(above) * entries, lower + conjugate(below) * entries
            store(sums, first, load(sums, first) + above * weights[0] + below * weights[1])
        out[i], out[i + 1] = total(upper), total(lower)
    for k in range(count):
        out[k] += sums[k]


@helper
def multiply(view: View, slots: Slots, count: int, source: int) -> None:
    """PRODUCT = G·DIRECTION."""
    vector, out = slots.vectors[DIRECTION], slots.vectors[PRODUCT]
    if source == STORED:
        _stored_product(slots.gram, slots.narrow, vector, count, out)
    elif source == WIDE or not fast_product(view, slots.at, vector, count, out):
        subtract(view, slots.at, vector, count, source == WIDE, slots.samples[2], slots.samples[1])
        correlate(view, slots.samples[1], source == WIDE, count < 0, slots.at, count, out)
        for k in range(count):
            out[k] = -out[k]


@helper
def move(vectors: Array, count: int, length: float) -> float:
    """Go `length` times DIRECTION, given its PRODUCT. Returns what that takes off the misfit."""
    gain = 0.0
    for k in range(count):
        slope = vectors[SLOPE, k] - length * vectors[PRODUCT, k]
        gain += length * inner(vectors[DIRECTION, k], vectors[SLOPE, k] + slope)
        vectors[VALUE, k] += length * vectors[DIRECTION, k]
        vectors[SLOPE, k] = slope
    return gain


@helper
def _turn(vectors: Array, is_free: Array, count: int, last_slope: float) -> float:
    """The next conjugate direction. Returns the squared slope of the free entries."""
    slope = 0.0
    for k in range(count):
        slope += inner(vectors[SLOPE, k], vectors[SLOPE, k]) * is_free[k]
    carry = slope / last_slope
    for k in range(count):
        vectors[DIRECTION, k] = (vectors[SLOPE, k] + carry * vectors[DIRECTION, k]) * is_free[k]
    return slope


@helper
def _aim_back(vectors: Array, is_free: Array, count: int, is_careful: bool) -> bool:
    """If entries are negative, pin some at zero and write the DIRECTION that mends them.

    The careful way goes back towards BEFORE just far enough, which cannot raise the misfit over
    what it was there. The other pins them all at once.
    """
    back, is_negative = 0.0, False
    for k in range(count):
        value = vectors[VALUE, k].real
        if value < 0 and is_free[k]:
            is_negative = True
            back = max(back, value / (value - vectors[BEFORE, k].real) if is_careful else 0.0)
    for k in range(count if is_negative else 0):
        value, before = vectors[VALUE, k].real, vectors[BEFORE, k].real
        target = value + back * (before - value)
        if value < 0 and target <= 1e-12 * before:
            target, is_free[k] = 0.0, False
        vectors[DIRECTION, k], vectors[BEFORE, k] = target - value, target
    return is_negative


@helper
def fit(
    view: View, slots: Slots, count: int, misfit: float, how: tuple[Any, ...], watch: Array
) -> tuple[float, float, int]:
    """Returns the expected misfit; the least curvature met, over G's diagonal; and the steps."""
    source, is_rough, nonneg, is_careful, diagonal, least_slope, vanished = how
    vectors, is_free = slots.vectors, slots.is_free
    digits = 1e-15 if source == WIDE else 4e-8
    for k in range(count):
        is_free[k], vectors[BEFORE, k] = True, max(vectors[VALUE, k].real, 0.0)
    flattest, steps = 1.0, 0
    slope = _turn(vectors, is_free, count, np.inf)
    target, is_pinning = max(least_slope, digits * digits * slope), False
    while not is_stopped(watch, count * count if source == STORED else view.work):
        if not (slope > target and steps < _MOST_STEPS):
            if not (nonneg and _aim_back(vectors, is_free, count, is_careful)):
                break
            is_pinning = True
        multiply(view, slots, count, source)
        length, steps = 1.0, steps + 1
        if not is_pinning:
            bend = 0.0
            for k in range(count):
                bend += inner(vectors[DIRECTION, k], vectors[PRODUCT, k])
            curvature = bend / (diagonal * squared_norm(vectors[DIRECTION], count))
            flattest, length = min(flattest, curvature), slope / bend
            if not curvature > 10 * digits:
                slope = 0.0  # The columns are dependent, and only their null space is left.
                continue
        misfit -= move(vectors, count, length)
        slope = _turn(vectors, is_free, count, np.inf if is_pinning else slope)
        # A misfit that all but vanishes says that the support is right: finish the fit.
        if is_rough and misfit > vanished and not is_pinning:
            slope = slope if length * slope > _ROUGH_GAIN * misfit else 0.0
        is_pinning = False
    for k in range(count if nonneg else 0):
        vectors[VALUE, k] = max(vectors[VALUE, k].real, 0.0) * is_free[k]
    return misfit, flattest, steps
