"""The quick route, for a chunk of rows: a plain T_λ step, then a jump to the fixed point.

From x = a + λA*r with r = (Aa − c)/(1 − λ), a T_λ step leaves r as it is and gives
a⁺ = top_s(a + μA*(c − Aa)), where μ = 1/(1 − λ). So ‖x⁺ − x‖ = ‖a⁺ − a‖.

The search is in single precision. Once the support stands, c − Aa is formed in double precision,
so that every further round is one of iterative refinement. Where that stalls, all is double.
"""

from typing import Any, NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._answers import Rows
from tlambda.kernels._fit import (
    DIRECTION,
    NARROW,
    PRODUCT,
    SLOPE,
    STORED,
    VALUE,
    WIDE,
    Slots,
    fit,
    look_up,
    move,
    multiply,
)
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import inner, is_complex, squared_norm
from tlambda.kernels._select import MODULUS, POSITIVE_PART, select
from tlambda.kernels._views import View, correlate, fast_fit, gram_row, locate, subtract
from tlambda.kernels._watch import is_stopped

_WILD = 30.0  # times the data's size
_LONG_FIT, _FREE_STEPS = 100, 2000  # the steps of such a fit, and of all that a row gets for free
_ILL_CONDITIONED = 1e-4  # a curvature at which single precision refines too slowly


class Rules(NamedTuple):
    nonneg: bool
    rtol: float
    needs_wide: bool  # Single precision cannot judge the answer.
    most_rounds: int
    first_step: float  # μ. A long one (λ near 1) finds the support sooner, but can cycle.
    usual_step: float
    safe_step: float  # cannot raise the misfit
    diagonal: float  # of A*A
    rank: int


@helper
def _rank_entries(
    v: Array, slots: Slots, count: int, s: int, step: float, noise: float, nonneg: bool
) -> int:
    """List top_s(a + μv) in `found`. Ranking a/μ + v instead spares a dense pass."""
    least = np.inf if count == s else 0.0
    for k in range(count):
        entry = slots.vectors[VALUE, k] / step + slots.vectors[SLOPE, k]
        v[slots.at[k]] = entry
        least = min(least, inner(entry, entry))
    # Off the support, v is much like noise, of which about 2s entries pass this.
    depth = np.log(max(1.0, v.size / (2 * s + 16)))
    floor = max(noise * np.sqrt(depth) * (0.85 if is_complex(v) else 1.05), 0.999 * np.sqrt(least))
    ranking = POSITIVE_PART if nonneg else MODULUS
    return select(v, None, s, ranking, floor, slots.found, slots.keys)[0]


@helper
def _propose(v: Array, slots: Slots, count: int, found: int, step: float) -> int:
    """Append the new entries, write the step as DIRECTION, and mark who stays in `is_free`."""
    at, vectors, end = slots.at, slots.vectors, count
    for k in range(count):
        v[at[k]] = 0
    for k in range(found):
        position = slots.found[k]
        if v[position] != 0:
            at[end], vectors[VALUE, end], vectors[SLOPE, end] = position, 0, v[position]
            end += 1
        v[position] = 1
    for k in range(end):
        stays = slots.is_free[k] = v[at[k]] != 0
        vectors[DIRECTION, k] = step * vectors[SLOPE, k] if stays else -vectors[VALUE, k]
    return end


@helper
def _leaving_product(view: View, slots: Slots, count: int, end: int) -> None:
    """Cut DIRECTION to the entries that leave, and multiply by G: stored, but for the new ones."""
    direction, product, row = slots.vectors[DIRECTION], slots.vectors[PRODUCT], slots.narrow[0]
    for k in range(end):
        direction[k], product[k] = 0 if slots.is_free[k] else direction[k], 0
    for k in range(count, end):
        locate(view, slots.at[k], slots.places, k)
    if squared_norm(direction, count) == 0:
        return
    multiply(view, slots, count, STORED + 0 * count)
    for leaving in range(count):
        if direction[leaving] != 0:
            gram_row(view, slots.at, slots.places, leaving, count, end, row)
            for k in range(end - count):
                product[np.uint64(count + k)] += row[k] * direction[leaving]


@helper
def _reseat(view: View, slots: Slots, old: int, count: int, end: int, is_stored: bool) -> None:
    """Move those that stay into the first `count` slots, and look up G for the changed ones."""
    at, vectors, changed, last = slots.at, slots.vectors, 0, end - 1
    for k in range(count):
        if not slots.is_free[k]:
            while not slots.is_free[last]:
                last -= 1
            at[k], vectors[VALUE, k] = at[last], vectors[VALUE, last]
            vectors[SLOPE, k], last = vectors[SLOPE, last], last - 1
        elif k < old:
            continue
        if is_stored:
            locate(view, at[k], slots.places, k)
            slots.found[changed] = k
            changed += 1
    for k in range(changed):
        slot = slots.found[k]
        look_up(view, slots, slot, max(min(old, count), slot + 1))


@helper
def _drop_rounding(a: Array, count: int, tolerance: float, error: float) -> None:
    """Zero what a fit with this error cannot tell from zero. A later round can bring it back."""
    negligible = max(tolerance * tolerance * squared_norm(a, count), error * error) / max(count, 1)
    for k in range(count):
        a[k] = a[k] if inner(a[k], a[k]) > negligible else 0


@helper
def _solve(view: View, slots: Slots, rows: Rows, row: int, rules: Rules, watch: Array) -> None:
    at, a, r = slots.at, slots.vectors[VALUE], slots.samples[0]
    rtol, needs_wide = rules.rtol, rules.needs_wide
    exact = min(rtol, 1e-12) / 30 if needs_wide else rtol / 8
    c, s, count, outcome = rows.c[row], rows.limits[row], rows.counts[row], rows.outcomes[row]
    source: Any = np.int64(STORED if s < slots.gram.shape[0] else NARROW)
    for k in range(count):
        at[k], a[k] = rows.indices[row, k], rows.values[row, k]
        slots.is_free[k] = True
    _reseat(view, slots, 0 * count, count, count, source == STORED)
    misfit = squared_norm(c, c.size)
    energy, best, change, flattest = misfit, np.inf, np.inf, 1.0
    step, rounds, converged, has_moved = rules.first_step, 0, False, True
    is_wide, was_solved, slow_steps = needs_wide and count > 0, False, 0
    while True:
        expected = misfit
        is_last = rounds == rules.most_rounds
        is_wide |= (needs_wide and is_last) or source == WIDE
        remainder = r if count > 0 else c
        misfit = subtract(view, at, a, count, is_wide, c, r) if count > 0 else energy
        size = np.sqrt(squared_norm(a, count))
        if is_last or not misfit < np.inf or is_stopped(watch, 2 * view.work):
            break
        if (is_wide or not needs_wide) and misfit <= exact**2 * energy:
            # An exact fit is a fixed point, and the gradient need not be formed to see that.
            change, converged = np.sqrt(misfit), True
            rounds = max(rounds, 1)
            break
        rounds += 1

        is_noisy = is_wide and not has_moved and misfit > (1e5 * rtol) ** 2 * energy
        wants_wide = is_noisy or source == WIDE
        correlate(view, remainder, wants_wide, s >= 0, at, count, slots.vectors[SLOPE])
        if has_moved and misfit > best * (1 - 1e-6) and step <= rules.usual_step:
            step = max(rules.safe_step, step / 2)
        elif has_moved and misfit > 0.8 * best and step > rules.usual_step:
            step = max(rules.usual_step, step / 2)
        is_gaining, is_racing = misfit <= best / 2, misfit < best / 4
        is_refining = needs_wide and count > 0 and is_racing
        best = min(best, misfit)
        noise = np.sqrt(misfit * rules.diagonal / rules.rank)
        found = _rank_entries(view.gradient, slots, count, s, step, noise, rules.nonneg)
        end = _propose(view.gradient, slots, count, found, step)
        last_change, change = change, np.sqrt(squared_norm(slots.vectors[DIRECTION], end))
        if change <= (exact if is_refining else rtol) * size and (
            is_wide or not needs_wide or count == 0
        ):
            # On a flat support a small step can hide a large error, until a fit gains nothing.
            converged = flattest > _ILL_CONDITIONED or (was_solved and misfit > expected / 2)
            converged |= count == 0
            if converged:
                break
        # Entries that cancel wildly or are much alike need long fits, which must then pay.
        is_wild = end > count and rules.diagonal * size * size > _WILD**2 * energy
        if ((is_wild or slow_steps > _FREE_STEPS) and not is_gaining) or not change < np.inf:
            break

        has_stalled = is_wide and not has_moved and end == count and change > last_change / 30
        if flattest < _ILL_CONDITIONED or (has_stalled and was_solved):
            source = WIDE
        has_moved, is_careful = end > count, step < rules.usual_step
        if is_careful and rules.nonneg and source == STORED:
            source = NARROW  # Only a fit that starts from the whole step is sure to gain.
        is_rough = has_moved and not is_careful and rounds + 1 < rules.most_rounds
        direction, expected = slots.vectors[DIRECTION], np.inf
        if source == NARROW and is_racing and is_rough and not (is_wide or rules.nonneg):
            spare = slots.vectors[PRODUCT]
            expected = fast_fit(view, at, slots.is_free, remainder, direction, end, spare)
        is_fitted = expected < np.inf
        if is_fitted:
            for k in range(end):
                a[k] += direction[k]
        else:
            if source == STORED:
                _leaving_product(view, slots, count, end)
            else:
                multiply(view, slots, end, source)
            expected = misfit - move(slots.vectors, end, 1.0)
        _reseat(view, slots, count, found, end, source == STORED)
        count = found
        vanished = 1e-6 * misfit + (0.0 if is_wide else 1e-13 * energy)
        if not is_fitted:
            accuracy = exact / 7 if is_wide else 2e-8  # no better than the remainder was
            least = (accuracy * rules.diagonal) ** 2 * squared_norm(a, count)
            how = (source, is_rough, rules.nonneg, is_careful, rules.diagonal, least, vanished)
            expected, flattest, steps = fit(view, slots, count, expected, how, watch)
            slow_steps += steps if steps > _LONG_FIT else 0
        _drop_rounding(a, count, 7.5 * exact if needs_wide else rtol / 4, 2e-6 * change)
        was_solved = not is_rough and (source == WIDE or flattest > _ILL_CONDITIONED)
        is_wide |= needs_wide and (not has_moved or expected < vanished)
        is_wide |= needs_wide and expected < 1e-9 * energy

    kept = 0
    for k in range(count):
        rows.indices[row, kept], rows.values[row, kept] = at[k], a[k]
        kept += a[k] != 0
    rows.counts[row] = kept
    outcome["misfit"] = outcome["distance"] = misfit
    if view.weights.size > 0:
        weighted = 0.0
        for i in range(c.size):
            weighted += view.weights[i] * remainder[i] * remainder[i]
        outcome["misfit"] = weighted
    outcome["size"], outcome["change"], outcome["step"] = size, change, step
    outcome["iterations"], outcome["converged"] = rounds, converged


@kernel
def take_rounds(view: View, slots: Slots, rows: Rows, rules: Rules, watch: Array) -> None:
    """Solve each row, from the entries that it holds."""
    for row in range(rows.counts.size):
        _solve(view, slots, rows, row, rules, watch)
