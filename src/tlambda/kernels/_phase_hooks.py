"""The hooks with which phase retrieval runs the loop. Only every few steps are measured."""

from typing import Any

import numpy as np

from tlambda._result import Status
from tlambda._types import Array
from tlambda.kernels._address import addressable, call
from tlambda.kernels._auto import STEPS_A_LOOK
from tlambda.kernels._jit import helper
from tlambda.kernels._loop import ANGLE, GOING_ON, NORMS, NOTHING
from tlambda.kernels._scalars import like
from tlambda.kernels._vectors import copy

_PAUSED = int(Status.STOPPED)
_STEPS_A_TEST = 4 * STEPS_A_LOOK  # of convergence, whose sums take a fifth of a step

OUTLOOK = np.dtype(
    [
        ("first_step", np.int64),  # the number of steps before this call
        ("rule", np.int64),  # the handle that chooses λ, or 0 to follow the table
        ("goal", float),  # The call ends when `share` is above this,
        ("near", float),  # or `apart` below this.
        ("gain", float),  # brings y near unit size
        ("share", float),  # of y's power, where a is not zero
        ("apart", float),  # ‖a − y‖
        ("closest", float),  # the least of those so far
    ]
)


@addressable
def follow_table(runs: Array, outlooks: Array, table: Array) -> None:
    """The `choose` hook. `table` has a row of coefficients for each step of the call."""
    run, outlook = runs[0], outlooks[0]
    k = run.steps - outlook.first_step
    if not outlook.rule:
        row = table[k]
        run.c1, run.c2, run.c3, run.c4, run.c5 = row[0], row[1], row[2], row[3], row[4]
    step = run.steps + 1
    if outlook.rule and step % STEPS_A_LOOK == 0:
        run.measures = ANGLE
    else:  # By the step's number alone, as steps that measure may round in another way.
        is_tested = step % _STEPS_A_TEST == 0 or step == 1 or step == run.last_step
        run.measures = NORMS if is_tested else NOTHING


@helper
def _compare(outlooks: Array, y: Array, a: Array) -> None:
    outlook, zero, gain = outlooks[0], like(y, 0.0), like(y, outlooks[0].gain)
    inside = total = apart = zero
    for i in range(y.size):
        value, off = gain * y[i], gain * (a[i] - y[i])
        inside += value * value if a[i] != 0 else zero
        total += value * value
        apart += off * off
    outlook.share = inside / total if total > 0 else zero
    outlook.apart = np.sqrt(np.float64(apart)) / outlook.gain


@addressable
def keep_closest(runs: Array, outlooks: Array, y: Array, a: Array, closest: Array) -> None:
    """The `look` hook."""
    run, outlook = runs[0], outlooks[0]
    if outlook.rule:
        call(outlook.rule, (runs,))
    if run.steps % STEPS_A_LOOK == 0:
        _compare(outlooks, y, a)
        if outlook.apart < outlook.closest:
            outlook.closest = outlook.apart
            copy(y, closest)
        if run.status == GOING_ON and (
            outlook.share > outlook.goal or outlook.apart < outlook.near
        ):
            run.status = _PAUSED


@addressable
def step_on_support(runs: Array, x: Array, y: Array, support: Any, inner: int, usual: int) -> None:
    """As the `usual` step with a support outside, but in one pass where nobody looks at a."""
    run, (kept, floor) = runs[0], support
    if run.measures != NOTHING or (run.steps + 1) % STEPS_A_LOOK == 0:
        call(usual, (runs,))
        return
    call(inner, (x, y))
    c1, c2, c3 = like(x, run.c1), like(x, run.c2), like(x, run.c3)
    c4, c5, least, zero = like(x, run.c4), like(x, run.c5), like(x, floor), like(x, 0.0)
    for i in range(x.size):
        reflected = c1 * y[i] + c2 * x[i]
        a = reflected if kept[i] & (not reflected < least) else zero
        x[i] = c3 * a + c4 * y[i] + c5 * x[i]
