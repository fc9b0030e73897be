"""The rule of `TLambda("auto")`, a hook that the loop calls after each step.

Near a solution where the sets meet at an angle θ, the best λ is (1 − sin θ)/(1 + sin θ). A step
shows θ as the angle between the normals x − y and r − a. The *search* trusts a share of that sine,
and less while the gap ‖a − y‖ does not fall, so that λ nears 1 and the iterate explores.

If the sets do not meet, that never ends. So the *polish* goes back to the best pair, and lowers λ
until the iterate settles: a fixed point at any λ below 1 is a nearest pair.
"""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._address import addressable, call
from tlambda.kernels._jit import helper
from tlambda.kernels._loop import CONVERGED, GOING_ON

# All zeros before the first step.
RULE = np.dtype(
    [
        ("age", np.int64),  # steps since the search began
        ("sine", float),  # smoothed
        ("trust", float),
        ("mark", float),  # the gap to beat
        ("best", float),  # the gap of the kept answer
        ("level", float),  # about which the gap has stayed since `level_age`
        ("level_age", np.int64),
        ("deadline", np.int64),  # the `last_step` that the polish was planned for; 0 in the search
        ("rung_start", np.int64),  # the ages between which the polish keeps its λ
        ("rung_end", np.int64),
        ("last_change", float),
        ("end_margin", "S64"),
    ]
)

_STEPS_A_LOOK = 5  # Over fewer, the gap's own swings hide its trend.
_SMOOTHING = 0.2
_MOST_TRUST, _LEAST_TRUST, _DOUBT = 0.7, 0.005, 0.7  # The full sine explores too little.
_PROGRESS, _FORGIVING = 0.85, 1.05  # of the mark: what a look must reach, and how fast it rises
_STEADY, _FEWEST_STEADY_STEPS = 0.005, 50  # A gap so steady means that the iterate only drifts.
_POLISH_SHARE, _SHORT_POLISH, _CONVERGING_TRUST = 0.2, 40, 0.28
_FIRST_RUNG, _RUNG_RATIO, _SETTLING_STEPS = 0.8, 1.5, 10  # 1 − λ grows by that ratio.
_AS_GOOD = 1.001


@helper
def _set_lam(runs: Array, lam: float) -> None:
    run = runs[0]
    run.c1, run.c2, run.c4, run.c5 = 1 + lam, -lam, -lam, lam


@helper
def _sine(runs: Array, earlier: float) -> float:
    """Of the angle between x − y and r − a = −λ(x − y) − (a − y)."""
    run = runs[0]
    ratio = run.c5 * run.normal / run.apart
    squared = (1 - run.cosine**2) / (1 + ratio * (2 * run.cosine + ratio))
    return np.sqrt(min(squared, 1.0)) if run.normal > 0 and squared >= 0 else earlier


@helper
def _review(rules: Array, gap: float) -> None:
    rule = rules[0]
    # Half of what these steps gain on two subspaces: at small angles even the best λ is slow.
    gain = 0.5 * _STEPS_A_LOOK * rule.sine * (rule.trust + rule.sine / 2)
    if gap < max(_PROGRESS, 1 - gain) * rule.mark:
        rule.trust, rule.mark = min(_MOST_TRUST, 2 * rule.trust), gap
    else:
        rule.trust = max(_LEAST_TRUST, _DOUBT * rule.trust)
        rule.mark = min(gap, _FORGIVING * rule.mark)
    if abs(gap - rule.level) > _STEADY * gap:
        rule.level, rule.level_age = gap, rule.age


@helper
def _should_polish(rules: Array, left: int) -> bool:
    rule = rules[0]
    steps = rule.age + left
    is_steady = rule.age - rule.level_age >= max(_FEWEST_STEADY_STEPS, rule.level_age)
    is_late = left <= max(
        _POLISH_SHARE * steps, min(1.0 * _SHORT_POLISH, 2 * _POLISH_SHARE * steps)
    )
    return is_steady or (is_late and rule.trust < _CONVERGING_TRUST)


@helper
def _start_rung(runs: Array, rules: Array, lam: float, go_back: int) -> None:
    run, rule = runs[0], rules[0]
    call(go_back, (runs,))
    _set_lam(runs, max(lam, 0.0))
    run.status, rule.deadline = GOING_ON, run.last_step
    rule.rung_start = rule.age
    rule.rung_end = rule.age + max(_STEPS_A_LOOK, (run.last_step - run.steps) // 2)


@helper
def _rung_is_over(runs: Array, rules: Array) -> bool:
    run, rule = runs[0], rules[0]
    if run.status == CONVERGED:
        return run.apart > _AS_GOOD * rule.best
    # On convex sets the change never rises.
    rises = run.change > rule.last_change and rule.age > rule.rung_start + _SETTLING_STEPS
    rule.last_change = run.change
    return rises or rule.age >= rule.rung_end


@addressable
def choose_lam(runs: Array, rules: Array, keep: int, go_back: int) -> None:
    """`keep` saves the step's answer, and `go_back` sets x to the inner projection of that."""
    run, rule = runs[0], rules[0]
    left = run.last_step - run.steps
    if rule.age == 0 or (rule.deadline and rule.deadline != run.last_step):  # A new run searches.
        rule.best = rule.best if rule.age else np.inf
        rule.age = rule.level_age = rule.deadline = 0
        rule.sine, rule.trust, rule.mark = _sine(runs, 0.5), _MOST_TRUST, np.inf
    rule.age += 1
    is_look = rule.age % _STEPS_A_LOOK == 0 or run.status == CONVERGED
    if is_look and run.apart < rule.best:
        rule.best = run.apart
        call(keep, (runs,))
    if rule.deadline:
        if is_look and left and run.c5 > 0 and _rung_is_over(runs, rules):
            _start_rung(runs, rules, 1 - _RUNG_RATIO * (1 - run.c5), go_back)
    elif run.status != CONVERGED:
        rule.sine += _SMOOTHING * (_sine(runs, rule.sine) - rule.sine)
        if is_look:
            _review(rules, run.apart)
        _set_lam(runs, (1 - rule.trust * rule.sine) / (1 + rule.trust * rule.sine))
        if is_look and left and _should_polish(rules, left):
            _start_rung(runs, rules, min(_FIRST_RUNG, 1 - 8 / left), go_back)
