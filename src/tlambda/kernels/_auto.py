"""The automatic λ: a hook that looks at a run every few steps. docs/theory.md explains it.

It *searches* with λ = (1 − g·sin θ)/(1 + g·sin θ), where θ is the angle between the sets and the
*greed* g falls while the gap does not. If they do not meet, it goes back to the closest pair and
*polishes* that, on a ladder of ever smaller λ.
"""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._address import addressable, call
from tlambda.kernels._jit import helper
from tlambda.kernels._loop import ANGLE, CONVERGED, GOING_ON, NORMS

STEPS_A_LOOK = 4
_FIRST_SINE = 0.5
_MOST_GREED, _GREED_GAIN, _GREED_LOSS = 0.7, 2.0, 0.7
# Over the steps taken. The iterate remembers some 1/(1 − λ) steps, and puzzles need all of them.
_LEAST_GREED = 0.5
_PROGRESS = 0.85  # A gap that falls to this share of its mark has made progress at any angle.
_MARK_CREEP = 1.01  # so that one lucky dip does not set the mark for good
_ROUNDING = 1e-6  # A normal that is so much shorter than the gap has no direction.
# Half a run without news is worth a trial of the polish. A gap that moves by this share is news;
# but once it has fallen so deep that it is likely to be noise, only a smaller one is.
_NEWS, _FEWEST_DULL_STEPS, _DEEP = 0.005, 50, 0.003
_FEWEST_TRIAL_STEPS = 200
# The end of a run is kept for polishing: a share of it, or twice that up to so many steps.
_RESERVED_SHARE, _RESERVED_STEPS, _SHORTEST_POLISHED = 0.2, 40, 20
_CONVERGING_GREED, _CONVERGING_GAP = 0.28, 1.5  # A run that is converging is left alone.
_TOP_RUNG, _RUNG_SPACING = 0.8, 1.5  # the first λ, and the factor on 1 − λ from one to the next
_SETTLING = 8  # λ leaves time for the iterate to settle by this power of e
# With much noise the closest pair of the search is a poor one. A slow fall from this λ mends it.
_HOTTEST, _FEWEST_COOLING_STEPS = 0.98, 100
_AS_CLOSE = 1.001

# All zeros before the first step.
RULE = np.dtype(
    [
        ("lam", float),
        ("steps", np.int64),
        ("sine", float),
        ("greed", float),
        ("mark", float),  # the gap against which progress is counted
        ("closest", float),  # the gap of the pair that is kept
        ("noise", float),  # a gap below which to suspect it
        ("news", float),  # the gap at `news_step`
        ("news_step", np.int64),
        ("last_step", np.int64),  # of the run for which `reserve` holds
        ("reserve", float),
        ("is_polishing", np.int64),
        ("rung_first", np.int64),
        ("rung_last", np.int64),
        ("change", float),  # at the last look
    ]
)


@helper
def _plan_run(runs: Array, rules: Array) -> None:
    """A new run searches again."""
    rule, length = rules[0], runs[0].last_step - runs[0].steps + 1.0
    share = _RESERVED_SHARE * length
    rule.reserve = share if share > _RESERVED_STEPS else np.fmin(2 * share, _RESERVED_STEPS)
    if length < _SHORTEST_POLISHED:
        rule.reserve = -1
    rule.last_step, rule.is_polishing = runs[0].last_step, 0


@helper
def _read_angle(runs: Array, rules: Array) -> None:
    """Between the normals x − y and a − r, which is λ(x − y) + (a − y)."""
    run, rule = runs[0], rules[0]
    ratio = run.normal / run.apart
    along, across = rule.lam * ratio + run.cosine, np.fmax(1 - run.cosine**2, 0.0)
    if ratio > _ROUNDING and along * along + across > _ROUNDING**2:
        rule.sine = np.sqrt(across / (along * along + across))


@helper
def _search(runs: Array, rules: Array) -> None:
    rule, gap = rules[0], runs[0].apart
    _read_angle(runs, rules)
    # At small angles, half of what these steps would gain on two subspaces is progress.
    possible = STEPS_A_LOOK * rule.sine * (rule.greed + rule.sine / 2)
    if gap < np.fmax(_PROGRESS, 1 - possible / 2) * rule.mark:
        rule.greed, rule.mark = np.fmin(_GREED_GAIN * rule.greed, _MOST_GREED), gap
    else:
        rule.greed = np.fmax(_GREED_LOSS * rule.greed, _LEAST_GREED / rule.steps)
        rule.mark = np.fmin(gap, _MARK_CREEP * rule.mark)
    rule.lam = (1 - rule.greed * rule.sine) / (1 + rule.greed * rule.sine)


@helper
def _is_late(runs: Array, rules: Array) -> bool:
    return runs[0].last_step - runs[0].steps <= rules[0].reserve


@helper
def _search_is_over(runs: Array, rules: Array) -> bool:
    rule, gap = rules[0], runs[0].apart
    if rule.steps == STEPS_A_LOOK:  # A far start, or sets far from zero, would spoil either alone.
        rule.noise = _DEEP * np.fmin(gap, runs[0].answer_size)
    if gap < (1 - _NEWS) * rule.news or (gap > (1 + _NEWS) * rule.news and rule.news > rule.noise):
        rule.news, rule.news_step = gap, rule.steps
    dull_steps = rule.steps - rule.news_step
    if dull_steps >= _FEWEST_DULL_STEPS and dull_steps >= rule.news_step:
        return True
    is_converging = rule.greed > _CONVERGING_GREED and gap < _CONVERGING_GAP * rule.closest
    return _is_late(runs, rules) and not is_converging


@helper
def _trial_has_failed(runs: Array, rules: Array) -> bool:
    """A polish that is slow to settle may have met a small angle, and no gap at all."""
    rule = rules[0]
    is_slow = rule.steps > 4 * rule.news_step + _FEWEST_TRIAL_STEPS
    return is_slow and runs[0].status != CONVERGED and not _is_late(runs, rules)


@helper
def _rung_is_over(runs: Array, rules: Array) -> bool:
    run, rule = runs[0], rules[0]
    if rule.lam == 0:  # It never widens the gap.
        return False
    if run.status == CONVERGED:
        return run.apart > _AS_CLOSE * rule.closest
    if rule.lam > _TOP_RUNG and rule.steps < rule.rung_last:  # 1 − λ grows by even factors.
        share = np.fmin(STEPS_A_LOOK / (rule.rung_last - rule.steps), 1.0)
        rule.lam = 1 - (1 - rule.lam) * ((1 - _TOP_RUNG) / (1 - rule.lam)) ** share
        return False
    # On convex sets the change never rises. On others this λ is too large to settle.
    is_restless = run.change > rule.change and rule.steps > rule.rung_first + 2 * STEPS_A_LOOK
    return is_restless or rule.steps >= rule.rung_last


@helper
def _needs_new_rung(runs: Array, rules: Array) -> bool:
    """Take in a step whose angle was measured."""
    rule = rules[0]
    if rule.is_polishing:
        if not _trial_has_failed(runs, rules):
            return _rung_is_over(runs, rules)
        rule.is_polishing, rule.greed, rule.mark, rule.news = 0, _MOST_GREED, np.inf, np.inf
    if runs[0].status == CONVERGED:
        return False
    _search(runs, rules)
    return _search_is_over(runs, rules)


@helper
def _begin_rung(runs: Array, rules: Array) -> None:
    """It may use half of the steps that are left."""
    rule, left = rules[0], runs[0].last_step - runs[0].steps
    lam = 1 - _RUNG_SPACING * (1 - rule.lam) if rule.is_polishing else _TOP_RUNG
    rule.lam = np.fmax(np.fmin(lam, 1 - _SETTLING / np.float64(left)), 0.0)
    if not rule.is_polishing and _is_late(runs, rules) and left >= _FEWEST_COOLING_STEPS:
        rule.lam = _HOTTEST
    rule.is_polishing, rule.rung_first, rule.rung_last = 1, rule.steps, rule.steps + left // 2
    runs[0].status = GOING_ON


@addressable
def choose_lam(runs: Array, rules: Array, keep: int, go_back: int) -> None:
    """A `look` hook, which sets the next step's coefficients and `measures`.

    The hook `keep` remembers the last step's pair, and `go_back` puts the iterate there.
    """
    run, rule = runs[0], rules[0]
    if rule.steps == 0:
        rule.lam, rule.sine, rule.greed = run.c5, _FIRST_SINE, _MOST_GREED
        rule.mark = rule.closest = rule.news = np.inf
    rule.steps += 1
    if rule.last_step != run.last_step:
        _plan_run(runs, rules)
    is_due = (rule.steps + 1) % STEPS_A_LOOK == 0
    if run.measures == ANGLE and rule.steps > 1:
        if run.apart < rule.closest:
            rule.closest = run.apart
            call(keep, (runs,))
        moves_on = _needs_new_rung(runs, rules)
        rule.change = run.change
        if moves_on and run.steps < run.last_step:
            _begin_rung(runs, rules)
            call(go_back, (runs,))
        run.c1, run.c2, run.c3, run.c4, run.c5 = 1 + rule.lam, -rule.lam, 1, -rule.lam, rule.lam
    elif rule.is_polishing and run.status == CONVERGED:  # Only the gap tells where it has settled.
        run.status, is_due = GOING_ON, True
    run.measures = ANGLE if is_due else NORMS
