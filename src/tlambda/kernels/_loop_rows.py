"""The loop on one row of a batch after another, without a return to Python."""

from typing import Any

from tlambda._types import Array
from tlambda.kernels._address import addressable, call
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._loop import GOING_ON, NON_FINITE, take_steps
from tlambda.kernels._two_sets import A, X
from tlambda.kernels._vectors import copy
from tlambda.kernels._verdict import finds_prox_map, judge

# The columns of a table of outcomes. All but the last are that field of a row's last `RUN`.
OUTCOMES = ("status", "steps", "change", "gap", "distance", "answer_size", "apart", "is_prox")
NEW_ROW = -1  # as the run's `steps`


@addressable
def load_row(runs: Array, rows: Array, slot: Array) -> None:
    """Copy the run's row, or the only one, to a slot. Both are bytes."""
    copy(rows[runs[0].row if len(rows) > 1 else 0], slot)


@helper
def _note(runs: Array, out: Array) -> None:
    run = runs[0]
    out[0], out[1], out[2], out[3] = run.status, run.steps, run.change, run.gap
    out[4], out[5], out[6] = run.distance, run.answer_size, run.apart


@kernel
def solve_rows(
    runs: Array, first: Array, loads: Array, parts: Any, options: Any, tables: Any, budget: int
) -> None:
    """Go on from the run's row for up to `budget` steps. An exception leaves the run at its row.

    `first` is the run that each row starts with, and `loads` are hooks that put its data in place.
    `parts` are those of `two_sets_step`. The iterates in `tables` are the starts too. Among the
    `options`, `probing` is the tolerance of `finds_prox_map`, or 0.
    """
    (buffers, size, outer, inner), (iterates, answers, outcomes) = parts, tables
    run, (atol, rtol, probing, no_history) = runs[0], options
    while budget > 0 and run.row < len(iterates):
        row = run.row
        if run.steps == NEW_ROW:
            runs[0] = first[0]
            run.row = row
            for load in loads:
                call(load, (runs,))
            copy(iterates[row], buffers[X])
        before = run.steps
        status = take_steps(runs, min(budget, run.last_step - before), atol, rtol, no_history)
        budget -= run.steps - before
        if status != GOING_ON or run.steps == run.last_step:
            copy(buffers[X][:size], iterates[row])
            copy(buffers[A][:size], answers[row])
            if status != NON_FINITE:
                judge(runs, buffers, size, outer, inner)
                outcomes[row, 7] = probing > 0 and finds_prox_map(
                    buffers, size, outer, inner, probing
                )
            _note(runs, outcomes[row])
            run.row, run.steps = row + 1, NEW_ROW
