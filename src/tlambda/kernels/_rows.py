"""What goes into the routes' kernels and comes out of them, one problem a row."""

from typing import Any, NamedTuple

import numpy as np

from tlambda._result import Status
from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import inner, squared_norm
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
        ("distance", np.float64),  # ‖c − Aa‖². Once published, the gap, or NaN.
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
CANCELLING = 5.0  # Entries this many times the data's size cancel each other.
NEGLIGIBLE = 1 / 4  # times rtol, against a typical entry: dropping all such changes less than rtol
_SAFE_ENERGIES = 1e-280, 1e280  # between which no square that matters has left a double's range
_WILDEST_GUESS = 1e6  # One that dwarfs the data is no guess at them, and could overflow a single.
# Weighting rows also blows up their rounding, by about as much as they may differ unnoticed.
_WEIGHTED_LENIENCE = 300
_CONVERGED, _MAX_ITER = int(Status.CONVERGED), int(Status.MAX_ITER)
_NON_FINITE, _INVALID = int(Status.NON_FINITE), int(Status.INVALID_INPUT)
_FAILED = int(Status.INNER_SOLVE_FAILED)


class Rows(NamedTuple):
    c: Array  # the samples, viewed as reals
    at: Array  # The first `count` of a row are the positions of its non-zeros, in any order.
    values: Array
    states: Array


@helper
def spend(state: Any, watched: Any, work: int) -> bool:
    """Charge a row for this many multiplications, and say whether its budget is spent."""
    state.budget -= work
    count_work(watched, work)
    return state.budget < 0


@helper
def judge(state: Any, c: Array, remainder: Array, row_weights: Array) -> None:
    """Fill in the residual and what it means."""
    squared = state.misfit + state.unreachable + state.storage * state.magnitude * state.magnitude
    # Zero needs no arithmetic, and must meet a goal of exactly 1.
    state.residual = np.sqrt(squared) / state.norm if state.count else 1.0
    # Heavy rows alone decide the residual, but light ones can expose a wrong answer too.
    left, whole = 0.0, 0.0
    for i in range(row_weights.size):
        left += inner(remainder[i] * row_weights[i], remainder[i] * row_weights[i])
        whole += inner(c[i] * row_weights[i], c[i] * row_weights[i])
    is_exposed = left > (_WEIGHTED_LENIENCE * state.rounding) ** 2 * whole
    state.is_exact = state.residual <= state.rounding and not is_exposed
    state.feasible = state.is_exact or (state.goal > 0 and state.residual <= state.goal)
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
        out[i] = gain * np.float64(given[i])
    norm = 1.0 if is_safe else np.sqrt(squared_norm(out, given.size))
    return scale, norm if norm < np.inf else np.nan


@kernel
def open_rows(b: Array, is_goal_absolute: bool, fewest: bool, data: Array, states: Array) -> None:
    """Normalise the rows, and start with zero as their answer. For some that is also the end."""
    for row in range(states.size):
        state = states[row]
        state.scale, state.norm = normalise(b[row], data[row])
        state.promised = np.inf
        if is_goal_absolute:
            state.goal = state.goal / state.scale / state.norm
        state.residual, state.is_exact = 1.0 if state.norm else 0.0, state.norm == 0
        state.feasible = state.is_exact or state.goal >= 1
        is_enough = state.limit == 0 or (fewest and state.feasible)
        state.is_open = state.norm > 0 and not is_enough
        state.converged, state.iterations = not state.is_open, 0 if state.is_open else 1
        state.distance = state.norm * state.norm
        state.misfit = np.inf if state.is_open else state.distance


@helper
def _merit(state: Any, promised: float, fewest: bool, weight: float, share: float) -> Any:
    """What makes one answer better than another: the first of these that tells them apart."""
    brevity = -np.inf if not state.feasible else -1.0 * state.count if fewest else 0.0
    # Entries that cancel must lower the misfit in proportion to their squares.
    cost = share * state.misfit * max(weight * (state.magnitude / CANCELLING) ** 2, 1.0)
    return brevity, state.is_exact, state.misfit <= promised, -cost


@kernel
def keep_better(
    old: Rows, among: Array, new: Rows, fewest: bool, weight: float, share: float
) -> None:
    """Of these old rows and the new ones. Both have room, and `weight` is the samples' mean."""
    for row in range(among.size):
        own, state, offered = among[row], old.states[among[row]], new.states[row]
        promised, limit = min(state.promised, offered.promised), state.limit
        bar = _merit(state, promised, fewest, weight, share)
        if _merit(offered, promised, fewest, weight, 1.0) > bar or not state.misfit < np.inf:
            old.states[own] = offered
            for k in range(offered.count):
                old.at[own, k], old.values[own, k] = new.at[row, k], new.values[row, k]
        state.promised, state.limit = promised, limit
        state.iterations, state.budget = offered.iterations, offered.budget


@kernel
def take_guesses(x0: tuple[Any, ...], units: tuple[Any, ...], nonneg: bool, rows: Rows) -> None:
    """Give each open row the entries of its signal: the reverse of `publish`."""
    (spans, indices, values), (factors, width, pitch) = x0, units
    for row in range(rows.states.size):
        state = rows.states[row]
        for k in range(spans[row, 0], spans[row, 1] if state.is_open else 0):
            position = indices[k] + indices[k] // width * (pitch - width)
            gain = 1 / factors[position if factors.size > 1 else 0] / state.scale
            value = values[k] * gain
            if 0 < abs(value) < _WILDEST_GUESS and not (nonneg and value.real < 0):
                rows.at[row, state.count], rows.values[row, state.count] = position, value
                state.count += 1


@helper
def _arrange(at: Array, values: Array, count: int) -> None:
    """Sort a row's entries, and fill it with zeros at the lowest unused indices."""
    gap = 1  # Shell's method: most supports are short, and the long ones nearly in order.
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
    for slot in range(at.size - 1 if count < at.size else -1, -1, -1):
        if count and at[count - 1] >= slot:
            count -= 1
            at[slot], values[slot] = at[count], values[count]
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
        _arrange(at, a, count)


@helper
def _conclude(state: Any, unit: float, gap_gain: float, is_finite: bool) -> None:
    state.feasible = state.feasible and is_finite
    state.status = (_CONVERGED if state.converged else _MAX_ITER) if is_finite else _NON_FINITE
    if state.has_failed and not state.feasible:
        state.status = _FAILED
    state.change *= state.scale * unit
    state.distance = np.sqrt(state.distance) * state.scale * gap_gain
    if state.norm != state.norm:
        state.status, state.feasible, state.iterations = _INVALID, False, 0
        state.residual = state.change = state.distance = np.nan


@kernel
def publish(indices: Array, values: Array, states: Array, units: tuple[Any, ...]) -> None:
    """Turn answers into full, sorted rows of the signal, and give the states their units.

    The units are the dictionary's factors and layout, a typical factor, the largest number that
    the signal's dtype holds, and what turns a distance into the gap: of any fit, and an exact one.
    """
    factors, width, pitch, typical, largest, gap_gains = units
    for row in range(states.size):
        state, at, a, kept = states[row], indices[row], values[row], 0
        is_finite = state.misfit < np.inf
        for k in range(state.count):
            position = at[k]
            value = a[kept] = a[k] * factors[position if factors.size > 1 else 0] * state.scale
            at[kept] = position - position // pitch * (pitch - width) if pitch > width else position
            is_finite &= abs(value.real) <= largest and abs(value.imag) <= largest
            kept += value != 0
        _arrange(at, a, kept)
        state.count = kept
        _conclude(state, typical, gap_gains[np.int64(state.is_exact)], is_finite)
