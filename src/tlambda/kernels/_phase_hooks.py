"""The hooks with which phase retrieval runs the loop. Only every few steps are measured."""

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

OUTLOOK = np.dtype(
    [
        ("first_step", np.int64),  # the number of steps before this call
        ("count", np.int64),  # of the steps in it
        ("rule", np.int64),  # the handle that chooses λ, or 0 to follow the table
        ("goal", float),  # The call ends when `share` is above this,
        ("near", float),  # or ‖a − y‖ below this.
        ("gain", float),  # brings y near unit size
        ("share", float),  # of y's power, where a is not zero
        ("closest", float),  # the least ‖a − y‖ so far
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
    is_due = (run.steps + 1) % STEPS_A_LOOK == 0
    run.measures = ANGLE if is_due else NORMS if k + 1 == outlook.count else NOTHING


@helper
def _share(y: Array, a: Array, gain: float) -> float:
    zero = inside = total = like(y, 0.0)
    scale = like(y, gain)
    for i in range(y.size):
        value = scale * y[i]
        inside += value * value if a[i] != 0 else zero
        total += value * value
    return inside / total if total > 0 else zero


@addressable
def keep_closest(runs: Array, outlooks: Array, y: Array, a: Array, closest: Array) -> None:
    """The `look` hook. Where a call happens to end makes no difference to the run."""
    run, outlook = runs[0], outlooks[0]
    if run.measures != ANGLE and run.steps < run.last_step:
        run.status = GOING_ON
    if outlook.rule:
        call(outlook.rule, (runs,))
    if run.steps % STEPS_A_LOOK:
        return
    if run.apart < outlook.closest:
        outlook.closest = run.apart
        copy(y, closest)
    outlook.share = _share(y, a, outlook.gain) if outlook.goal < 1 else 0.0
    if run.status == GOING_ON and (outlook.share > outlook.goal or run.apart < outlook.near):
        run.status = _PAUSED
