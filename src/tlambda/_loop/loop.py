"""A step and a method, as the compiled loop runs them."""

import ctypes
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.ctypeslib import as_ctypes_type

from tlambda._loop.step import HOOK, Step
from tlambda._methods import Method
from tlambda._operators.frame import InnerSolveError
from tlambda._result import Status
from tlambda._types import Array
from tlambda.kernels._address import Bound
from tlambda.kernels._auto import RULE, choose_lam
from tlambda.kernels._loop import ANGLE, NORMS, RUN, python_hook, take_steps

ENDLESS = 1 << 62  # as a number of steps
NO_HISTORY = np.empty((0, 3))

_LEG_SECONDS = 0.03  # Ctrl-C waits for a leg, and each return may put a thread to sleep.
_MOST_GROWTH = 200  # from one leg to the next, as a short one is a poor measure
_STATUSES = list(Status)
# What a run carries from step to step, beside the iterate and the rule's state.
_CARRIED = ("c1", "c2", "c3", "c4", "c5", "size", "longest_change", "measures")


class Run(ctypes.Structure):
    """The record `RUN`, whose fields NumPy would take ten times as long to read."""

    _fields_ = [
        (name, ctypes.c_char * kind.itemsize if kind.kind == "S" else as_ctypes_type(kind))
        for name, (kind, *_) in (RUN.fields or {}).items()
    ]


def legs(total: int, longest: int = ENDLESS) -> Iterator[int]:
    """Split `total` steps into legs that take the caller some hundredths of a second each."""
    length = 1
    while total > 0:
        length, began = min(length, total, longest), time.perf_counter()
        yield length
        total -= length
        seconds = max(time.perf_counter() - began, _LEG_SECONDS / _MOST_GROWTH)
        length = max(1, int(length * _LEG_SECONDS / seconds))


class Loop:
    """For one thread at a time.

    Attributes
    ----------
    run
        What the kernels share, and `runs` the array of it that they take.
    rule
        The state of the automatic λ, if the method has one.
    """

    def __init__(self, step: Step, method: Method) -> None:
        self.step, self.run = step, Run(change=np.nan, last_step=ENDLESS)
        self.runs = np.frombuffer(self.run, RUN)  # type: ignore[call-overload]
        self._kept: list[Array]
        self.use(method)

    def use(self, method: Method) -> None:
        """Go on with this method, and with what `step` now is."""
        run, step = self.run, self.step
        step.prepare(method)
        self.method, self.rule, self._kept, self._hook = method, None, [], None
        run.step, run.choose, run.look, run.measures = step.take.handle, 0, 0, NORMS

        def choose(steps: int, row: int = 0) -> None:
            run.c1, run.c2, run.c3, run.c4, run.c5 = method._coefficients(steps + 1)

        if method._is_scheduled:
            self._hook = Bound(python_hook, HOOK, (id(choose),), choose)
            run.choose = self._hook.handle
            return
        choose(0)
        if method._is_automatic:
            self.rule, (keep, go_back, self._kept) = np.zeros(1, RULE), step.memory()
            parameters = self.rule, keep.handle, go_back.handle
            self._hook = Bound(choose_lam, HOOK, parameters, (keep, go_back))
            run.look, run.measures = self._hook.handle, ANGLE

    def take(
        self, count: int, atol: float = 0.0, rtol: float = 0.0, history: Array = NO_HISTORY
    ) -> Status:
        """One leg of up to `count` steps. With no tolerance, nothing counts as converged."""
        try:
            return _STATUSES[take_steps(self.runs, count, atol, rtol, history)]
        except InnerSolveError:
            return Status.INNER_SOLVE_FAILED

    def snapshot(self) -> dict[str, Any]:
        """In plain numbers by name, so that a later release can read it."""
        names = () if self.rule is None else RULE.names or ()
        return {
            "run": {name: getattr(self.run, name) for name in _CARRIED},
            "rule": {name: self.rule[name].item() for name in names},  # type: ignore[index]
            "kept": [array.copy() for array in self._kept],
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        for name, value in snapshot["run"].items():
            setattr(self.run, name, value)
        if self.rule is not None and tuple(snapshot["rule"]) == RULE.names:
            self.rule[0] = tuple(snapshot["rule"].values())
            for array, saved in zip(self._kept, snapshot["kept"], strict=True):
                array[...] = saved
