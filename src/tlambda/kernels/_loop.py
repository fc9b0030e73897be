"""The one loop. It calls its step and its hooks by address, and owns stopping and the history."""

import numpy as np

from tlambda._result import Status
from tlambda._types import Array
from tlambda.kernels._address import addressable, call, call_python
from tlambda.kernels._jit import helper, kernel

CONVERGED, GOING_ON, NON_FINITE = (
    int(status) for status in (Status.CONVERGED, Status.MAX_ITER, Status.NON_FINITE)
)
# What a step measures: ‖x⁺ − x‖, ‖x⁺‖ and ‖a‖; those and the angle; or nothing, and is not tested.
NORMS, ANGLE, NOTHING = range(3)

# All that the loop, a step and the hooks share. Each of them takes an array of one such record.
RUN = np.dtype(
    [
        ("margin", "S64"),  # so that no other thread writes to its cache lines
        *[(name, float) for name in ("c1", "c2", "c3", "c4", "c5")],  # as in `_methods`
        ("step", np.int64),  # a handle, as are the next three, which may be 0
        ("choose", np.int64),  # before a step: may set the coefficients and `measures`
        ("measure_gap", np.int64),  # after it, for the history
        ("look", np.int64),  # after that: may change `status`, and anything for the next step
        ("measures", np.int64),
        ("status", np.int64),
        ("steps", np.int64),
        ("last_step", np.int64),  # of this run, for a hook that plans ahead
        ("row", np.int64),  # of a batch
        ("change", float),
        ("size", float),
        ("answer_size", float),
        ("longest_change", float),
        ("normal", float),  # ‖x − y‖
        ("apart", float),  # ‖a − y‖
        ("cosine", float),  # of the angle between those two
        ("gap", float),  # ‖T₁y − y‖ at the next step's y
        ("distance", float),  # ‖T₂a − a‖
        ("end_margin", "S64"),
    ]
)

# A runaway iterate grows until any change is small beside it. So its norm counts only up to this
# multiple of what does not grow: the answer, and the longest step.
_MOST_SCALES = 10.0


@helper
def _status(runs: Array, atol: float, rtol: float) -> int:
    run = runs[0]
    if not (run.change < np.inf and run.size < np.inf):
        return NON_FINITE
    run.longest_change = max(run.longest_change, run.change)
    scale = min(run.size, _MOST_SCALES * max(run.answer_size, run.longest_change))
    has_tolerance = atol > 0 or rtol > 0
    is_at_rest = run.change < atol + rtol * scale or run.change == 0
    return CONVERGED if has_tolerance and is_at_rest else GOING_ON


@kernel
def take_steps(runs: Array, count: int, atol: float, rtol: float, history: Array) -> int:
    """Take up to `count` steps, and return the status.

    `history` has no rows, or one a step, for the change, the gap and c₅.
    """
    run = runs[0]
    run.status = GOING_ON
    for k in range(count):
        if run.choose:
            call(run.choose, (runs,))
        call(run.step, (runs,))
        run.steps += 1
        if run.measures != NOTHING:
            run.status = _status(runs, atol, rtol)
        if len(history):
            history[k, 0], history[k, 2] = run.change, run.c5
            if run.measure_gap:
                call(run.measure_gap, (runs,))
                history[k, 1] = run.gap
        if run.look and run.status != NON_FINITE:
            call(run.look, (runs,))
        if run.status != GOING_ON:
            break
    return run.status


@addressable
def python_hook(runs: Array, function: int) -> None:
    """Call the Python function of this `id` with the number of steps taken, and the row."""
    call_python(function, runs[0].steps, runs[0].row)


@kernel
def call_hook(hook: int, runs: Array) -> None:
    call(hook, (runs,))
