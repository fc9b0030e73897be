"""Many rows through the loop in one kernel, for maps whose data can be changed in place."""

import threading
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from tlambda._batches import Columns
from tlambda._loop import verdict
from tlambda._loop.loop import ENDLESS, NO_HISTORY, Loop, legs
from tlambda._loop.problem import Problem
from tlambda._loop.step import HOOK
from tlambda._loop.two_sets import TwoSets
from tlambda._methods import Method
from tlambda._result import Status
from tlambda._sets.by_row import aligned_rows
from tlambda._sets.maps import Kind
from tlambda._types import Array, as_reals
from tlambda.kernels._address import Bound
from tlambda.kernels._loop_rows import NEW_ROW, OUTCOMES, load_row, solve_rows


def _loader(rows: Array, slot: Array) -> Bound:
    values = np.empty((len(rows), *slot.shape), slot.dtype)
    with np.errstate(over="ignore"):
        values[...] = aligned_rows(rows.reshape(-1) if rows[0].size == 1 else rows, slot.ndim)
    as_bytes = values.reshape(len(rows), -1).view(np.uint8), slot.reshape(-1).view(np.uint8)
    return Bound(load_row, HOOK, as_bytes)


def loaders(problem: Problem, step: TwoSets, by_row: list[dict[str, Array]]) -> list[Bound] | None:
    """The hooks that put each row's data in the maps, or None if a set cannot change rows so."""
    hooks = []
    pairs = ((problem.outer, step.outer), (problem.inner, step.inner))
    for (operator, bound), rows in zip(pairs, by_row, strict=True):
        if not rows:
            continue
        # A subclass's constructor may do anything with its arguments.
        is_ours = type(operator).__init__.__module__.startswith("tlambda.")
        if (
            not (is_ours and bound.slots)
            or (data := operator._slot_rows(rows, problem.dtype)) is None
        ):
            return None
        hooks += [_loader(values, bound.slots[name]) for name, values in data.items()]
    return hooks


class Rows:
    """One chunk."""

    def __init__(self, problem: Problem, step: TwoSets, method: Method, loads: list[Bound]) -> None:
        self._problem, self._step, self._loop = problem, step, Loop(step, method)
        self._loads = loads
        if (rule := self._loop.rule) is not None:
            self._loads.append(_loader(rule.copy(), rule))

    def solve(self, starts: Array, options: Any, abandoned: threading.Event | None) -> Columns:
        """`starts` become the last iterates."""
        problem, runs, run, count = self._problem, self._loop.runs, self._loop.run, len(starts)
        run.last_step = options.max_iter
        first, x = runs.copy(), np.full_like(starts, np.nan)
        outcomes = np.full((count, len(OUTCOMES)), np.nan)
        rtol = problem.least_rtol if options.rtol is None else options.rtol
        arguments = (
            np.array([hook.handle for hook in self._loads], np.int64),
            self._step.parts,
            (options.atol, rtol, problem.probing_tolerance, NO_HISTORY),
            (as_reals(starts.reshape(count, -1)), as_reals(x.reshape(count, -1)), outcomes),
        )
        run.steps = NEW_ROW
        budgets = legs(ENDLESS)
        while run.row < count:
            if abandoned is not None and abandoned.is_set():
                raise CancelledError
            try:
                solve_rows(runs, first, *arguments, next(budgets))
            except Exception:
                row = run.row
                outcomes[row, :2] = Status.OPERATOR_FAILED, run.steps
                x[row], starts[row] = np.nan, self._step.x
                run.row, run.steps = row + 1, NEW_ROW
                budgets = legs(ENDLESS)  # A leg that was cut short says nothing of the pace.
        return {"x": x, "iterate": starts} | self._judged(outcomes, options)

    def _judged(self, outcomes: Array, options: Any) -> Columns:
        found, problem = dict(zip(OUTCOMES, outcomes.T, strict=True)), self._problem
        status = found["status"].astype(np.uint8)
        outcomes[status == Status.NON_FINITE, OUTCOMES.index("gap") :] = np.nan
        tolerances = options.atol, options.rtol or 0.0, problem.least_rtol
        allowed = verdict.allowed_distance(found["answer_size"], *tolerances)
        has_drifted = found["is_prox"] == 1
        is_prox = has_drifted | (problem.kind == Kind.PROX)
        is_relaxed = (self._loop.run.c5 != 1) & is_prox & (status == Status.CONVERGED)
        return {
            "status": status,
            "iterations": found["steps"].astype(np.int64),
            "change": found["change"],
            "gap": found["gap"],
            "feasible": found["distance"] <= allowed,
            "has_drifted": has_drifted,
            "is_prox": is_prox,
            "is_another_problem": is_relaxed & (found["apart"] > allowed),
        }
