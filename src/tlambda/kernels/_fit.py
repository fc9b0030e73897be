"""Least squares on a support, by conjugate gradients for the correction that the gradient asks for.

The products with G = A*A are in single precision, and each round's fresh gradient refines what
they leave. Small supports keep G; an entry stays in its slot, so only new ones are looked up.
"""

from typing import Any, NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper
from tlambda.kernels._lanes import conjugate, load, store, total, width, zeros
from tlambda.kernels._rows import spend
from tlambda.kernels._scalars import inner, squared_norm
from tlambda.kernels._view import ADJOINT, FORWARD, WIDE, View, ask

# The rows of `Slots.vectors`. The slope is A*(c − Aa).
VALUE, SLOPE, DIRECTION, PRODUCT, BEFORE = range(5)
STORED = -1  # Products come from the stored G, or else from the view: NARROW or WIDE.

_MOST_STEPS = 500
_LONG_FIT = 100  # steps
_ROUGH_GAIN = 0.02  # A rough fit ends once a step takes less than this share off the misfit.
_AT_ZERO = 1e-12  # of where it came from: an entry that a step back has brought to zero
_NARROW_DIGITS, _WIDE_DIGITS = 4e-8, 1e-15  # by how much one fit can shrink the slope

PROGRESS = np.dtype(
    [
        ("count", np.int64),  # the entries of a
        ("end", np.int64),  # and with those that the last step brought in
        ("found", np.int64),  # how many of them it kept
        ("rounds", np.int64),
        ("source", np.int64),
        ("slow_steps", np.int64),  # of all long fits
        ("energy", np.float64),  # ‖c‖²
        ("last_misfit", np.float64),
        ("best_misfit", np.float64),
        ("left", np.float64),  # the share of that which the last round left
        ("expected", np.float64),  # the misfit that the fit has reached, by its own account
        ("vanished", np.float64),  # one so low that the support must be right
        ("last_change", np.float64),
        ("step", np.float64),  # μ
        ("flattest", np.float64),  # the least curvature that the last fit met
        ("is_choosy", np.bool_),  # The last step took only entries that stand out.
        ("is_wide", np.bool_),  # The remainder is formed in double precision.
        ("has_moved", np.bool_),  # The last step changed the support.
        ("is_rough", np.bool_),  # The last fit was cut short for that.
        ("is_careful", np.bool_),  # No step may raise the misfit.
    ],
    align=True,
)


class Slots(NamedTuple):
    """One thread's scratch for a support, with room behind it for the entries that come in."""

    progress: Array
    is_free: Array
    vectors: Array
    places: Array
    gram: Array  # the lower triangle of conj(G), with half its diagonal, and zeros above
    narrow: Array  # three rows, padded to whole lanes
    found: Array
    keys: Array


@helper
def copy(source: Array, count: int, target: Array) -> None:
    for k in range(count):
        target[k] = source[k]


@helper
def _stored_product(gram: Array, narrow: Array, vector: Array, count: int, out: Array) -> None:
    """Each stored entry is read once, for both halves of G."""
    given, sums, step = narrow[1], narrow[2], width(gram)
    for first in range(0, count, step):
        store(given, first, zeros(gram))
        store(sums, first, zeros(gram))
    for k in range(count):
        given[k] = vector[k]
    for i in range(count):
        along, weight = zeros(gram), given[i]
        for first in range(0, i + 1, step):
            entries = load(gram, i * gram.shape[1] + first)
            along += conjugate(entries) * load(given, first)
            store(sums, first, load(sums, first) + entries * weight)
        out[i] = total(along)
    for k in range(count):
        out[k] += sums[k]


@helper
def multiply(view: View, slots: Slots, count: int) -> None:
    """PRODUCT = G·DIRECTION."""
    vector, out, source = slots.vectors[DIRECTION], slots.vectors[PRODUCT], slots.progress[0].source
    if source == STORED:
        _stored_product(slots.gram, slots.narrow, vector, count, out)
        return
    copy(vector, count, view.entries)
    for task in (FORWARD, ADJOINT):
        ask(view, source, task, count)
    copy(view.entries, count, out)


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
        if value < 0 and target <= _AT_ZERO * before:
            target, is_free[k] = 0.0, False
        vectors[DIRECTION, k], vectors[BEFORE, k] = target - value, target
    return is_negative


@helper
def _descend(slots: Slots, slope: float, digits: float) -> float:
    """A step of conjugate gradients. Returns the new squared slope, or 0 to end the fit."""
    vectors, now, bend = slots.vectors, slots.progress[0], 0.0
    for k in range(now.count):
        bend += inner(vectors[DIRECTION, k], vectors[PRODUCT, k])
    curvature, length = bend / squared_norm(vectors[DIRECTION], now.count), slope / bend
    now.flattest = min(now.flattest, curvature)
    if not curvature > 10 * digits:
        return 0.0  # The columns are dependent, and only their null space is left.
    now.expected -= move(vectors, now.count, length)
    slope = _turn(vectors, slots.is_free, now.count, slope)
    is_idle = now.expected > now.vanished and length * slope <= _ROUGH_GAIN * now.expected
    return 0.0 if now.is_rough and is_idle else slope


@helper
def fit(view: View, slots: Slots, state: Any, nonneg: bool, accuracy: float) -> None:
    """Fit VALUE on its support, given its SLOPE, until that is `accuracy` times its size."""
    vectors, is_free, now = slots.vectors, slots.is_free, slots.progress[0]
    count, digits = now.count, _WIDE_DIGITS if now.source == WIDE else _NARROW_DIGITS
    for k in range(count):
        is_free[k], vectors[BEFORE, k] = True, max(vectors[VALUE, k].real, 0.0)
    slope, steps, now.flattest = _turn(vectors, is_free, count, np.inf), 0, 1.0
    target = max(accuracy * accuracy * squared_norm(vectors[VALUE], count), digits * digits * slope)
    work = count * count if now.source == STORED else 2 * view.request[0].work
    while not spend(state, view.request[0], work):
        is_done = not (slope > target and steps < _MOST_STEPS)
        if is_done and not (nonneg and _aim_back(vectors, is_free, count, now.is_careful)):
            break
        multiply(view, slots, count)
        steps += 1
        if is_done:
            now.expected -= move(vectors, count, 1.0)
            slope = _turn(vectors, is_free, count, np.inf)
        else:
            slope = _descend(slots, slope, digits)
    for k in range(count if nonneg else 0):
        vectors[VALUE, k] = max(vectors[VALUE, k].real, 0.0) * is_free[k]
    now.slow_steps += steps if steps > _LONG_FIT else 0
