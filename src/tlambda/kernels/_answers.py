"""What goes into the routes' kernels and comes out of them, one problem a row."""

from typing import NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import squared_norm

# In the units of the normalised problem.
OUTCOME = np.dtype(
    [
        ("misfit", np.float64),  # the squared residual that the signal can change
        ("distance", np.float64),  # ‖c − Aa‖²
        ("size", np.float64),  # ‖a‖
        ("change", np.float64),
        ("step", np.float64),  # the μ that confirmed the answer, or 0
        ("ceiling", np.float64),  # the misfit of plain greedy choice, where that is promised
        ("residual", np.float64),  # This and the last four are the judge's, not the kernels'.
        ("iterations", np.int64),
        ("converged", np.bool_),
        ("is_doubtful", np.bool_),  # single precision could not decide a choice
        ("is_exact", np.bool_),
        ("is_within_goal", np.bool_),
        ("feasible", np.bool_),
        ("has_failed", np.bool_),
    ],
    align=True,
)


class Rows(NamedTuple):
    c: Array  # the samples, viewed as reals
    limits: Array  # the most non-zeros
    indices: Array  # The first `counts` of a row are its entries, in any order.
    values: Array
    counts: Array
    outcomes: Array


@kernel
def normalise(b: Array, out: Array, scales: Array, norms: Array) -> None:
    """out = b/scale for rows of reals, with a norm near 1, or 0, or NaN if they are not finite."""
    for row in range(b.shape[0]):
        given, scaled = b[row], out[row]
        energy = squared_norm(given, given.size)
        scale, norm = np.sqrt(energy), 1.0
        if not 1e-280 < energy < 1e280:
            scale = 0.0
            for i in range(given.size):
                scale = max(scale, abs(np.float64(given[i])))
            scale = min(max(scale, 1e-300), 1e300)
        gain = 1 / scale
        for i in range(given.size):
            scaled[i] = gain * given[i]
        if not 1e-280 < energy < 1e280:
            norm = np.sqrt(squared_norm(scaled, given.size))
        scales[row], norms[row] = scale, norm if norm < np.inf else np.nan


@helper
def _sort(at: Array, values: Array, count: int) -> None:
    """Shell's method: most supports are short, and the long ones nearly in order."""
    gap = 1
    while 9 * gap < count:
        gap = 3 * gap + 1
    while gap > 0:
        for k in range(gap, count):
            position, value, slot = at[k], values[k], k
            while slot >= gap and at[slot - gap] > position:
                at[slot], values[slot] = at[slot - gap], values[slot - gap]
                slot -= gap
            at[slot], values[slot] = position, value
        gap //= 3


@helper
def _fill(at: Array, values: Array, count: int) -> None:
    """Make a sorted row full, by adding the lowest unused indices with value 0."""
    k = count - 1
    for slot in range(at.size - 1 if count < at.size else -1, -1, -1):
        if k >= 0 and at[k] >= slot:
            at[slot], values[slot] = at[k], values[k]
            k -= 1
        else:
            at[slot], values[slot] = slot, 0


@kernel
def open_rows(
    c: Array,
    norms: Array,
    floors: Array,
    limits: Array,
    goals: Array,
    fewest: bool,
    outcomes: Array,
    is_trivial: Array,
    ceilings: Array,
) -> None:
    """Find the rows whose answer is zero, or none at all, and write their outcomes."""
    for row in range(norms.size):
        is_trivial[row] = not norms[row] > 0 or limits[row] == 0 or (fewest and goals[row] >= 1)
        ceilings[row], outcome = np.inf, outcomes[row]
        if is_trivial[row]:
            outcome["distance"] = squared_norm(c[row], c.shape[1])
            outcome["misfit"] = max(norms[row] ** 2 - floors[row], 0.0)
            outcome["converged"], outcome["iterations"] = True, 1
            outcome["is_exact"] = not norms[row] > 0
            outcome["feasible"] = outcome["is_exact"] or goals[row] >= 1


@kernel
def judge(
    outcomes: Array,
    counts: Array,
    norms: Array,
    floors: Array,
    goals: Array,
    bounds: tuple[float, float],
) -> bool:
    """Fill in each row's residual and what it means. Returns whether any fit is exact.

    The bounds are the residual of an exact fit, and the misfit that storing a unit answer adds.
    """
    is_any_exact = False
    for row in range(counts.size):
        outcome = outcomes[row]
        squared = outcome["misfit"] + floors[row] + bounds[1] * outcome["size"] ** 2
        # Zero needs no arithmetic, and must meet a goal of exactly 1.
        residual = np.sqrt(squared) / norms[row] if counts[row] else 1.0 * (norms[row] != 0)
        outcome["residual"], outcome["is_exact"] = residual, residual <= bounds[0]
        outcome["is_within_goal"] = residual <= goals[row]
        outcome["feasible"] = outcome["is_exact"] or outcome["is_within_goal"]
        is_any_exact |= outcome["is_exact"]
    return is_any_exact


@kernel
def publish(
    fits: tuple[Array, Array, Array],
    factors: Array,
    scales: Array,
    layout: tuple[int, int],
    peaks: Array,
) -> None:
    """Turn fits into full, sorted rows of the signal, in place; and find their largest parts."""
    (indices, values, counts), (width, pitch) = fits, layout
    for row in range(counts.size):
        at, a, peak, kept = indices[row], values[row], 0.0, 0
        for k in range(counts[row]):
            position = at[k]
            value = a[kept] = a[k] * (factors[position] if factors.size else 1.0) * scales[row]
            at[kept] = position - (position // pitch * (pitch - width) if pitch != width else 0)
            peak = max(peak, abs(value.real), abs(value.imag)) if value == value else np.inf
            kept += value != 0
        peaks[row] = peak
        _sort(at, a, kept)
        _fill(at, a, kept)


@kernel
def report(
    outcomes: Array,
    norms: Array,
    scales: Array,
    peaks: Array,
    gaps: Array,
    units: tuple[float, float],
    codes: tuple[int, ...],
    out: tuple[Array, Array, Array, Array],
) -> None:
    """Write each row's status, feasibility, iterations; and its residual, change and gap.

    The units are the largest number that an answer can hold, and the typical size of an entry.
    """
    status, feasible, iterations, figures = out
    converged, max_iter, non_finite, failed, invalid = codes
    for row in range(norms.size):
        outcome, is_valid = outcomes[row], norms[row] == norms[row]
        is_finite = peaks[row] <= units[0] and outcome["misfit"] < np.inf
        feasible[row] = outcome["feasible"] and is_finite and is_valid
        code = (converged if outcome["converged"] else max_iter) if is_finite else non_finite
        code = failed if outcome["has_failed"] and not feasible[row] else code
        status[row], iterations[row] = (
            code if is_valid else invalid,
            outcome["iterations"] * is_valid,
        )
        scale = scales[row] if is_valid else np.nan
        figures[0, row] = outcome["residual"] if is_valid else np.nan
        figures[1, row], figures[2, row] = outcome["change"] * scale * units[1], gaps[row] * scale
