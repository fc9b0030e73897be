"""What goes into the routes' kernels and comes out of them, one problem a row."""

from typing import Any, NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import squared_norm
from tlambda.kernels._watch import count_work

# A row's data are divided by `scale`. Until `publish`, all else is in those units.
STATE = np.dtype(
    [
        # The problem.
        ("scale", np.float64),
        ("norm", np.float64),  # of the data: 1, 0, or NaN if they are not finite
        ("unreachable", np.float64),  # the squared residual that no signal can remove
        ("goal", np.float64),  # the relative residual that the caller accepts
        ("rounding", np.float64),  # and that of an exact fit
        ("storage", np.float64),  # the misfit that storing an answer of unit norm adds
        ("limit", np.int64),  # the most non-zeros
        # The search so far.
        ("budget", np.float64),  # the multiplications that are left
        ("promised", np.float64),  # the misfit of plain greedy choice, not to be passed
        ("iterations", np.int64),
        ("restarts", np.int32),  # the most for the next greedy search
        ("convincing", np.float32),  # a misfit far below what chance gives
        # The answer a.
        ("count", np.int64),
        ("misfit", np.float64),  # the rest of the squared residual; infinite with no answer yet
        ("distance", np.float64),  # ‖c − Aa‖²
        ("magnitude", np.float64),  # ‖a‖
        ("change", np.float64),
        ("residual", np.float64),
        ("converged", np.bool_),
        ("took_usual_step", np.bool_),  # It is a fixed point for the default λ.
        ("is_doubtful", np.bool_),  # Single precision could not decide a choice.
        ("feasible", np.bool_),
        ("is_exact", np.bool_),
        ("is_open", np.bool_),  # Another route may do better.
        ("has_failed", np.bool_),  # An inner solve has.
        ("status", np.uint8),
    ],
    align=True,
)
_SAFE_ENERGIES = 1e-280, 1e280  # between which no square that matters has left a double's range


class Rows(NamedTuple):
    c: Array  # the samples, viewed as reals
    at: Array  # The first `count` of a row are the positions of its non-zeros, in any order.
    values: Array
    states: Array


@helper
def spend(state: Any, watch: Array, work: int) -> bool:
    """Charge a row for this many multiplications, and say whether its budget is spent."""
    state.budget -= work
    count_work(watch, work)
    return state.budget < 0


@helper
def judge(state: Any) -> None:
    """Fill in the residual and what it means."""
    squared = state.misfit + state.unreachable + state.storage * state.magnitude * state.magnitude
    # Zero needs no arithmetic, and must meet a goal of exactly 1.
    state.residual = np.sqrt(squared) / state.norm if state.count else 1.0
    state.is_exact = state.residual <= state.rounding
    state.feasible = state.is_exact or state.residual <= state.goal
    state.is_open = not state.is_exact


@helper
def normalise(given: Array, out: Array) -> tuple[float, float]:
    """out = given/scale, for reals. Returns the scale, and the norm: near 1, 0, or NaN."""
    energy = squared_norm(given, given.size)
    scale, is_safe = np.sqrt(energy), _SAFE_ENERGIES[0] < energy < _SAFE_ENERGIES[1]
    if not is_safe:
        scale = 1e-300
        for i in range(given.size):
            size = abs(np.float64(given[i]))
            scale = size if size > scale else scale
        scale = scale if scale < 1e300 else 1e300
    gain = 1 / scale
    for i in range(given.size):
        out[i] = gain * given[i]
    norm = 1.0 if is_safe else np.sqrt(squared_norm(out, given.size))
    return scale, norm if norm < np.inf else np.nan


class Opening(NamedTuple):
    rounding: float
    storage: float
    budget: float
    is_goal_absolute: bool
    fewest: bool


@kernel
def open_rows(
    b: Array, limits: Array, goals: Array, opening: Opening, data: Array, states: Array
) -> int:
    """Normalise the rows, with zero as their answer. Returns for how many that is not the end.

    `limits` and `goals` have an entry for each row, or one for all.
    """
    open_count = 0
    for row in range(states.size):
        state, goal = states[row], goals[row if goals.size > 1 else 0]
        state.scale, state.norm = normalise(b[row], data[row])
        state.limit = limits[row if limits.size > 1 else 0]
        state.goal = goal / state.scale / state.norm if opening.is_goal_absolute else goal
        state.rounding, state.storage = opening.rounding, opening.storage
        state.budget, state.promised = opening.budget, np.inf
        state.residual, state.is_exact = 1.0 if state.norm else 0.0, state.norm == 0
        state.feasible = state.is_exact or state.goal >= 1
        is_enough = state.limit == 0 or (opening.fewest and state.feasible)
        state.is_open = state.norm > 0 and not is_enough
        state.converged, state.iterations = not state.is_open, 0 if state.is_open else 1
        state.distance = state.norm * state.norm
        state.misfit = np.inf if state.is_open else state.distance
        open_count += state.is_open
    return open_count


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
def refill(indices: Array, values: Array) -> None:
    """Make published rows full again, after they were padded with zeros."""
    for row in range(len(indices)):
        at, a, count = indices[row], values[row], 0
        for k in range(at.size):
            at[count], a[count] = at[k], a[k]
            count += a[k] != 0
        _fill(at, a, count)


class Units(NamedTuple):
    factors: Array  # from a to the signal: one for each position, or one for all
    typical: float  # of those
    largest: float  # that the signal's dtype can hold
    width: int  # A line of positions has this many entries,
    pitch: int  # and the next one starts so far on.
    codes: tuple[int, ...]  # converged, max_iter, non_finite, inner_solve_failed, invalid_input


@helper
def _conclude(state: Any, units: Units, is_finite: bool) -> None:
    converged, max_iter, non_finite, failed, invalid = units.codes
    state.feasible = state.feasible and is_finite
    state.status = (converged if state.converged else max_iter) if is_finite else non_finite
    if state.has_failed and not state.feasible:
        state.status = failed
    state.change *= state.scale * units.typical
    state.distance = np.sqrt(state.distance) * state.scale
    if state.norm != state.norm:
        state.status, state.feasible, state.iterations = invalid, False, 0
        state.residual = state.change = state.distance = np.nan


@kernel
def publish(rows: Rows, units: Units, indices: Array, values: Array) -> None:
    """Write full rows of the signal, with ascending indices, and give the states their units."""
    factors, gap = units.factors, units.pitch - units.width
    for row in range(rows.states.size):
        state, at, a, kept = rows.states[row], indices[row], values[row], 0
        is_finite = state.misfit < np.inf
        for k in range(state.count):
            position = rows.at[row, k]
            factor = factors[position if factors.size > 1 else 0]
            value = a[kept] = rows.values[row, k] * factor * state.scale
            at[kept] = position - position // units.pitch * gap if gap else position
            is_finite &= abs(value.real) <= units.largest and abs(value.imag) <= units.largest
            kept += value != 0
        _sort(at, a, kept)
        _fill(at, a, kept)
        state.count = kept
        _conclude(state, units, is_finite)
