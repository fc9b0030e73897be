"""Stepwise regression on features of unit norm, from those rows of their Gram matrix that it needs.

Unlike the greedy route it needs no stored columns, knows how coarsely each feature was rounded,
and can follow plain OMP's rule. A kernel that lacks a row, or doubts a feature, returns that
feature, and can be resumed.
"""

from typing import Any, NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel

DONE, PAUSED = -1, -2
BY_GAIN, BY_CORRELATION, BY_DISTANCE = range(3)
NEGLIGIBLE = 1e-22  # of the target's energy
BLUR = 32 * 2.0**-52  # of a number that was updated step by step
_STEPS_A_CALL = 64  # Ctrl-C waits for a kernel.

TALLY = np.dtype(
    [
        ("misfit", np.float64),
        ("goal", np.float64),  # the misfit at which to stop, or −∞
        ("count", np.int64),
        ("seeded", np.int64),  # entries of the seed that have been tried
        ("budget", np.int64),  # trials left
        ("cursor", np.int64),  # the place to try a swap for
        ("kept", np.int64),  # places tried since the last swap
        ("doubted", np.int64),  # the proposed feature, if the samples must confirm it, or DONE
    ],
    align=True,
)


class Steps(NamedTuple):
    """A fit to a target of unit norm, with an orthonormal basis q of its features' span."""

    products: Array  # row k: qₖ's products with all features
    inverse: Array  # row k: qₖ's coefficients on the first k + 1 chosen features
    y: Array  # the target's coefficients on the basis
    x: Array  # and on the chosen features
    at: Array  # those features
    c: Array  # each feature's product with the residual
    d: Array  # and its squared distance from the span
    is_barred: Array  # chosen, or found to lie in the span
    blurs: Array  # the squared norm of each feature's rounding
    work: Array  # three rows of scratch
    tally: Array
    positive: bool
    trusted: float  # the squared norm of a row of `inverse` up to which the Gram matrix suffices


@helper
def _add_rows(rows: Array, weights: Array, first: int, last: int, out: Array) -> None:
    """Four at a time, as the stores to `out` set the pace."""
    rest = first + (last - first) % 4
    for k in range(first, rest):
        row, weight = rows[k], weights[k]
        for i in range(out.size):
            out[i] += weight * row[i]
    for k in range(rest, last, 4):
        r0, r1, r2, r3 = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
        w0, w1, w2, w3 = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for i in range(out.size):
            out[i] += (w0 * r0[i] + w1 * r1[i]) + (w2 * r2[i] + w3 * r3[i])


@helper
def _add(row: Array, weight: float, out: Array, length: int) -> None:
    for i in range(length):
        out[i] += weight * row[i]


@helper
def _size(steps: Steps) -> float:
    """The squared size of the numbers whose differences are the misfit and c."""
    size = 1.0
    for k in range(steps.tally[0].count):
        size += steps.x[k] ** 2
    return size


@helper
def _spread(steps: Steps, place: int, count: int) -> float:
    """A diagonal entry of the inverse Gram matrix: x² over it is the cost of a removal."""
    spread = 0.0
    for k in range(place, count):
        spread += steps.inverse[k, place] ** 2
    return spread


@helper
def _propose(steps: Steps, j: int) -> bool:
    """Start the next basis vector from feature j. False if it would consist of rounding."""
    count, weights = steps.tally[0].count, steps.work[0]
    if not steps.d[j] > steps.blurs[j]:
        return False
    new, scale = steps.inverse[count], 1 / np.sqrt(steps.d[j])
    for k in range(count):
        weights[k], new[k] = -steps.products[k, j] * scale, 0.0
        _add(steps.inverse[k], weights[k], new, k + 1)
    new[count], steps.at[count], steps.x[count], steps.y[count] = scale, j, 0.0, steps.c[j] * scale
    rounding = 0.0
    for k in range(count + 1):
        rounding += new[k] ** 2 * steps.blurs[steps.at[k]]
    return rounding < 1


@helper
def _must_ask(steps: Steps, row_of: Array, j: int) -> bool:
    """For the proposal's Gram row, or for its confirmation, which resuming gives."""
    now, size = steps.tally[0], 0.0
    for k in range(now.count + 1):
        size += steps.inverse[now.count, k] ** 2
    now.doubted = j if size > steps.trusted and now.doubted != j and row_of[j] >= 0 else DONE
    return row_of[j] < 0 or now.doubted == j


@helper
def _accept(steps: Steps, gram_row: Array) -> None:
    now, c, d = steps.tally[0], steps.c, steps.d
    count = now.count
    new, scale, y = steps.products[count], steps.inverse[count, count], steps.y[count]
    for i in range(new.size):
        new[i] = gram_row[i] * scale
    _add_rows(steps.products, steps.work[0], 0, count, new)
    for i in range(new.size):
        c[i] -= new[i] * y
        d[i] -= new[i] ** 2
    _add(steps.inverse[count], y, steps.x, count + 1)
    steps.is_barred[steps.at[count]] = True
    now.count, now.misfit = count + 1, now.misfit - y * y


@helper
def _rotate(upper: Array, lower: Array, cos: float, sin: float, length: int) -> None:
    for i in range(length):
        upper[i], lower[i] = cos * upper[i] - sin * lower[i], sin * upper[i] + cos * lower[i]


@helper
def _remove(steps: Steps, place: int) -> None:
    """Rotate the basis until only its last vector involves this place, and drop that vector."""
    now, inverse, y, c, d = steps.tally[0], steps.inverse, steps.y, steps.c, steps.d
    last = now.count - 1
    for k in range(place, last):
        length = np.hypot(inverse[k, place], inverse[k + 1, place])
        cos, sin = inverse[k + 1, place] / length, inverse[k, place] / length
        inverse[k, k + 1] = 0.0
        _rotate(inverse[k], inverse[k + 1], cos, sin, k + 2)
        _rotate(steps.products[k], steps.products[k + 1], cos, sin, c.size)
        y[k], y[k + 1] = cos * y[k] - sin * y[k + 1], sin * y[k] + cos * y[k + 1]
    dropped, share = steps.products[last], y[last]
    for i in range(c.size):
        c[i] += dropped[i] * share
        d[i] += dropped[i] ** 2
        steps.is_barred[i] = False
    _add(inverse[last], -share, steps.x, last + 1)
    for k in range(place, last):
        steps.at[k], steps.x[k] = steps.at[k + 1], steps.x[k + 1]
        for i in range(place, k + 1):
            inverse[k, i] = inverse[k, i + 1]
    for k in range(last):
        steps.is_barred[steps.at[k]] = True
    now.count, now.misfit = last, now.misfit + share * share


@helper
def _mend_signs(steps: Steps, before: Array) -> None:
    """From the positive fit `before` towards x, drop whatever reaches zero (Lawson and Hanson)."""
    now, x = steps.tally[0], steps.x
    while True:
        back, leaving = 0.0, -1
        for k in range(now.count):
            if x[k] < 0 and x[k] / (x[k] - before[k]) > back:
                back, leaving = x[k] / (x[k] - before[k]), k
        if leaving < 0:
            return
        for k in range(now.count - 1):
            old = k + (k >= leaving)
            before[k] = max(x[old] + back * (before[old] - x[old]), 0.0)
        _remove(steps, leaving)


@helper
def _stays_positive(steps: Steps, place: int, with_proposal: Any) -> bool:
    """Whether the fit would, without this place. A literal flag would compile it twice."""
    count, after = steps.tally[0].count, steps.work[1]
    for k in range(count + 1):
        after[k] = steps.x[k]
    if with_proposal:
        _add(steps.inverse[count], steps.y[count], after, count + 1)
        count += 1
    share = after[place] / _spread(steps, place, count)
    for k in range(place, count):
        _add(steps.inverse[k], -share * steps.inverse[k, place], after, k + 1)
    least = 0.0
    for k in range(count):
        least = least if k == place else min(least, after[k])
    return least == 0


@helper
def _best(steps: Steps, c: Array, d: Array, rule: Any, emphasis: Array) -> int:
    """The feature that the rule would add. Rounding decides no tie: the first feature wins it."""
    noise, best, found = BLUR**2 * _size(steps), 0.0, DONE
    floor, blurs, is_barred = 0.0 if steps.positive else -np.inf, steps.blurs, steps.is_barred
    for j in range(c.size):
        power = max(c[j], floor) ** 2
        if rule == BY_GAIN:  # All that complete the span gain alike; the farthest is the safest.
            score, bar = power * (1 + 1e-6 * d[j]), best * d[j]
        else:
            score, bar = power * emphasis[j] if rule == BY_CORRELATION else d[j], best
        if score <= bar or is_barred[j] or d[j] <= blurs[j]:
            continue
        if rule == BY_DISTANCE or power > max(noise, NEGLIGIBLE * d[j]):
            best, found = (score / d[j] if rule == BY_GAIN else score) * (1 + 1e-10), j
    return found


@kernel
def grow(
    steps: Steps, gram: Array, row_of: Array, seed: Array, limit: int, rule: int, emphasis: Array
) -> int:
    """Add the seed's features, then the rule's, until the limit or the goal may be met."""
    now, before = steps.tally[0], steps.work[2]
    for _ in range(_STEPS_A_CALL):
        is_seed = now.seeded < seed.size
        if is_seed:
            j = seed[now.seeded]
        elif now.count >= limit or now.budget <= 0 or now.misfit <= now.goal + BLUR * _size(steps):
            return DONE
        else:
            j = _best(steps, steps.c, steps.d, rule, emphasis)
        if j == DONE:
            return DONE
        is_sound = _propose(steps, j)
        if is_sound and _must_ask(steps, row_of, j):
            return j
        now.seeded += is_seed
        for k in range(now.count + is_sound):
            before[k] = max(steps.x[k], 0.0)
        if is_sound:
            _accept(steps, gram[row_of[j]])
            now.budget -= 1
        steps.is_barred[j] = True
        if steps.positive and rule != BY_DISTANCE and now.seeded == seed.size:
            _mend_signs(steps, before)
    return PAUSED


@helper
def _prune(steps: Steps) -> None:
    """Drop the cheapest features, while they add nothing or the goal is met without them."""
    now, spreads = steps.tally[0], steps.work[1]
    while now.count:
        for k in range(now.count):
            spreads[k], row = 0.0, steps.inverse[k]
            for i in range(k + 1):
                spreads[i] += row[i] ** 2
        cost, place = np.inf, 0
        for k in range(now.count):
            if steps.x[k] ** 2 < cost * spreads[k]:
                cost, place = steps.x[k] ** 2 / spreads[k], k
        if cost > max(NEGLIGIBLE, now.goal - now.misfit - BLUR * _size(steps)):
            return
        if steps.positive and not _stays_positive(steps, place, np.bool_(False)):
            return
        _remove(steps, place)
        now.kept = 0


@kernel
def swap(steps: Steps, gram: Array, row_of: Array) -> int:
    """Go round the places, and give each to the feature that serves best there."""
    now, weights, c, d = steps.tally[0], steps.work[0], steps.work[1], steps.work[2]
    for _ in range(_STEPS_A_CALL):
        if now.kept == 0:
            _prune(steps)
        slack = 16 * BLUR * _size(steps)
        if now.kept >= now.count or now.budget <= 0 or now.misfit <= slack:
            return DONE
        place = now.cursor % now.count
        scale = 1 / np.sqrt(_spread(steps, place, now.count))
        for k in range(place, now.count):
            weights[k] = steps.inverse[k, place] * scale
        d[:] = 0.0
        _add_rows(steps.products, weights, place, now.count, d[: steps.d.size])
        released = steps.x[place] * scale
        for i in range(steps.d.size):
            c[i], d[i] = steps.c[i] + d[i] * released, steps.d[i] + d[i] ** 2
        j = _best(steps, c[: steps.d.size], d, np.int64(BY_GAIN), d)
        pays = j != DONE and c[j] ** 2 / d[j] > released**2 + slack and _propose(steps, j)
        if pays and (not steps.positive or _stays_positive(steps, place, pays)):
            if _must_ask(steps, row_of, j):
                return j
            _accept(steps, gram[row_of[j]])
            _remove(steps, place)
            now.cursor, now.kept = place, 0
        else:
            now.cursor, now.kept = place + 1, now.kept + 1
        now.budget -= 1
    return PAUSED
