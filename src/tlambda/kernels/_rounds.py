"""The quick route, for a chunk of rows: a plain T_λ step, then a jump to the fixed point.

From x = a + λA*r with r = (Aa − c)/(1 − λ), a T_λ step leaves r as it is and gives
a⁺ = top_s(a + μA*(c − Aa)), where μ = 1/(1 − λ) for orthonormal rows. So ‖x⁺ − x‖ = ‖a⁺ − a‖.

Where plain steps gain as much as those of a fit, they *race*: there is no jump.

The search is in single precision. Once the support stands, c − Aa is formed in double precision,
so that every further round is one of iterative refinement. Where that stalls, all is double.
"""

from typing import Any, NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._fit import DIRECTION, SLOPE, STORED, VALUE, Slots, copy, fit, move, multiply
from tlambda.kernels._gram import Spread
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._rows import Rows, judge, spend
from tlambda.kernels._scalars import inner, squared_norm
from tlambda.kernels._support_step import leaving_product, propose, rank_entries, reseat
from tlambda.kernels._view import FORWARD, NARROW, WHOLE_ADJOINT, WIDE, View, ask, subtract_from

# What a round must leave of the best misfit, at most:
_ANY_GAIN = 1 - 1e-6  # to keep a usual or short step
_FAIR_GAIN = 0.8  # to keep a long one
_GOOD_GAIN = 0.5  # to pay for long fits
_RACING = 0.25  # to promise an exact fit

_WILD = 30.0  # Entries this many times the data's size cancel each other.
_FREE_STEPS = 2000  # of long fits, that need not pay
_ILL_CONDITIONED = 1e-4  # a curvature at which single precision refines too slowly
_STALLED = 1 / 30  # Refinement shrinks the change by more than this.
_PLAINLY_NOISY = 1e5  # times rtol: a residual whose gradient single precision cannot resolve
# In single precision: the error of a remainder, against the answer, and of a fit, against its step;
_REMAINDER_ERROR, _FIT_ERROR = 2e-8, 2e-6
# and misfits, against ‖c‖², at which a remainder has three digits left, and none.
_FADING, _FADED = 1e-9, 1e-13
_VANISHING = 1e-6  # A fit that leaves this share of the misfit has found the support.
_FIT_MARGIN = 7  # A final fit aims this much closer than it must, as the slope understates errors.


class Rules(NamedTuple):
    nonneg: bool
    needs_wide: bool  # Single precision cannot judge the answer, nor a start that is not zero.
    may_race: bool  # A step gains about as much as one of a fit, and costs no more.
    rtol: float
    exact: float  # the relative residual, and change, that an exact fit is taken to
    negligible: float  # Entries below this share of a typical one are rounding.
    most_rounds: int
    first_step: float  # μ. A long one (λ near 1) finds the support sooner, but can cycle.
    usual_step: float
    safe_step: float  # cannot raise the misfit
    rank: int


@helper
def _begin(view: View, spread: Spread, slots: Slots, rows: Rows, row: int, rules: Rules) -> None:
    now, state = slots.progress[0], rows.states[row]
    now.source = STORED if state.limit < slots.gram.shape[0] else NARROW
    now.count, now.found, now.end = 0, state.count, state.count
    for k in range(state.count):
        view.at[k], slots.is_free[k] = rows.at[row, k], True
        slots.vectors[VALUE, k] = rows.values[row, k]
    reseat(view, spread, slots)
    now.energy = state.misfit = squared_norm(rows.c[row], rows.c.shape[1])
    now.rounds, now.slow_steps, now.step, now.flattest = 0, 0, rules.first_step, 1.0
    now.is_wide, now.is_rough = rules.needs_wide and state.count > 0, True
    now.best_misfit, state.change, state.converged = np.inf, np.inf, False
    now.has_moved = True
    now.is_choosy = state.count == 0 and (now.source == STORED or rules.may_race)


@helper
def _measure(view: View, slots: Slots, c: Array, state: Any, rules: Rules) -> bool:
    """Leave c − Aa in the view's samples, and say whether another round should follow."""
    now, a = slots.progress[0], slots.vectors[VALUE]
    request = view.request[0]
    is_last = now.rounds == rules.most_rounds or spend(state, request, 2 * request.work)
    now.is_wide |= (rules.needs_wide and is_last) or now.source == WIDE
    now.last_misfit, state.magnitude = state.misfit, np.sqrt(squared_norm(a, now.count))
    if now.count > 0:
        copy(a, now.count, view.entries)
        ask(view, WIDE if now.is_wide else NARROW, FORWARD, now.count)
        state.misfit = subtract_from(c, view.samples)
    else:
        copy(c, c.size, view.samples)
        state.misfit = now.energy
    if is_last or not state.misfit < np.inf:
        return False
    # An exact fit is a fixed point, and the gradient need not be formed to see that.
    if (now.is_wide or not rules.needs_wide) and state.misfit <= rules.exact**2 * now.energy:
        state.change, state.converged = np.sqrt(state.misfit), True
    return not state.converged


@helper
def _take_step(view: View, slots: Slots, state: Any, rules: Rules) -> None:
    """The plain step, which is shortened when the last one gained too little."""
    now, misfit = slots.progress[0], state.misfit
    is_noisy = misfit > (_PLAINLY_NOISY * rules.rtol) ** 2 * now.energy
    is_wide = now.source == WIDE or (now.is_wide and is_noisy and not now.has_moved)
    ask(view, WIDE if is_wide else NARROW, WHOLE_ADJOINT, now.count)
    copy(view.entries, now.count, slots.vectors[SLOPE])

    is_long = now.step > rules.usual_step
    if now.has_moved and misfit > now.best_misfit * (_FAIR_GAIN if is_long else _ANY_GAIN):
        now.step = max(rules.usual_step if is_long else rules.safe_step, now.step / 2)
    now.is_careful = now.step < rules.usual_step
    now.left, now.best_misfit = misfit / now.best_misfit, min(now.best_misfit, misfit)

    now.is_choosy &= now.left < _RACING
    rank_entries(view, slots, state.limit, np.sqrt(misfit / rules.rank), rules.nonneg)
    propose(view, slots)
    now.last_change, now.rounds = state.change, now.rounds + 1
    state.change = np.sqrt(squared_norm(slots.vectors[DIRECTION], now.end))


@helper
def _was_solved(now: Any) -> bool:
    """Whether the last fit went as far as its precision allows."""
    return not now.is_rough and (now.source == WIDE or now.flattest > _ILL_CONDITIONED)


@helper
def _has_converged(now: Any, state: Any, rules: Rules) -> bool:
    tolerance = rules.exact if rules.needs_wide and now.left < _RACING else rules.rtol
    if now.is_choosy or not state.change <= tolerance * state.magnitude:
        return False
    if now.count == 0:
        return True
    # On a flat support a small step can hide a large error, until a fit gains nothing.
    is_stuck = _was_solved(now) and state.misfit > _GOOD_GAIN * now.last_misfit
    return (now.is_wide or not rules.needs_wide) and (now.flattest > _ILL_CONDITIONED or is_stuck)


@helper
def _is_futile(now: Any, state: Any) -> bool:
    """Entries that cancel wildly or are much alike need long fits, which must then pay."""
    is_wild = now.end > now.count and state.magnitude * state.magnitude > _WILD**2 * now.energy
    is_dear = is_wild or now.slow_steps > _FREE_STEPS
    return (is_dear and now.left > _GOOD_GAIN) or not state.change < np.inf


@helper
def _plan_fit(now: Any, state: Any, rules: Rules) -> None:
    """Choose where its products come from, and how far it goes."""
    is_refinement = now.is_wide and not now.has_moved and now.end == now.count
    has_stalled = is_refinement and state.change > _STALLED * now.last_change and _was_solved(now)
    if has_stalled or now.flattest < _ILL_CONDITIONED:
        now.source = WIDE
    if now.is_careful and rules.nonneg and now.source == STORED:
        now.source = NARROW  # Only a fit that starts from the whole step is sure to gain.
    now.has_moved = now.end > now.count
    now.is_rough = now.has_moved and not now.is_careful and now.rounds + 1 < rules.most_rounds
    now.vanished = _VANISHING * state.misfit + (0.0 if now.is_wide else _FADED * now.energy)


@helper
def _jump(view: View, spread: Spread, slots: Slots, state: Any, rules: Rules) -> None:
    """Go to the step's support, and to the best fit on it, unless plain steps are racing there."""
    now, a = slots.progress[0], slots.vectors[VALUE]
    is_racing = now.left < _RACING and state.misfit > _FADING * now.energy
    if rules.may_race and is_racing and now.source == NARROW and now.is_rough and not now.is_wide:
        for k in range(now.end):
            a[k] += slots.vectors[DIRECTION, k]
        reseat(view, spread, slots)
        return
    if now.source == STORED:
        leaving_product(view, spread, slots)
    else:
        multiply(view, slots, now.end)
    now.expected = state.misfit - move(slots.vectors, now.end, 1.0)
    reseat(view, spread, slots)
    accuracy = rules.exact / _FIT_MARGIN if now.is_wide else _REMAINDER_ERROR
    fit(view, slots, state, rules.nonneg, accuracy)
    # Zero what the fit cannot tell from zero. A later round can bring it back.
    error = max(rules.negligible**2 * squared_norm(a, now.count), (_FIT_ERROR * state.change) ** 2)
    for k in range(now.count):
        a[k] = a[k] if inner(a[k], a[k]) * now.count > error else 0
    has_faded = now.expected < max(now.vanished, _FADING * now.energy)
    now.is_wide |= rules.needs_wide and (has_faded or not now.has_moved)


@helper
def _finish(view: View, slots: Slots, rows: Rows, row: int, rules: Rules) -> None:
    now, state, a, kept = slots.progress[0], rows.states[row], slots.vectors[VALUE], 0
    for k in range(now.count):
        rows.at[row, kept], rows.values[row, kept] = view.at[k], a[k]
        kept += a[k] != 0
    state.count, state.distance = kept, state.misfit
    if view.sample_weights.size > 0:
        weighted = 0.0
        for i in range(view.sample_weights.size):
            weighted += view.sample_weights[i] * view.samples[i] * view.samples[i]
        state.misfit = weighted
    state.iterations += now.rounds if now.rounds else 1
    state.took_usual_step = now.step >= rules.usual_step
    judge(state, rows.c[row].view(a.dtype), view.samples.view(a.dtype), view.row_weights)


@kernel
def take_rounds(view: View, spread: Spread, slots: Slots, rows: Rows, rules: Rules) -> None:
    """Solve each row, from the entries that it holds."""
    now = slots.progress[0]
    for row in range(rows.states.size):
        state = rows.states[row]
        _begin(view, spread, slots, rows, row, rules)
        while _measure(view, slots, rows.c[row], state, rules):
            _take_step(view, slots, state, rules)
            state.converged = _has_converged(now, state, rules)
            if state.converged or _is_futile(now, state):
                break
            _plan_fit(now, state, rules)
            _jump(view, spread, slots, state, rules)
        _finish(view, slots, rows, row, rules)
