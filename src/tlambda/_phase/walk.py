"""One start's iterate in the compiled loop, and the closest image on its way."""

import math
import time
from typing import Any

import numpy as np

from tlambda import _scaling
from tlambda._loop.loop import Loop
from tlambda._loop.step import HOOK
from tlambda._loop.two_sets import TwoSets
from tlambda._methods import AlternatingProjections, Method
from tlambda._phase.schedule import ROWS, Schedule
from tlambda._result import Status
from tlambda._sets.geometry import Support
from tlambda._sets.maps import Binder
from tlambda._types import Array, DType, as_reals, complex_dtype, is_single, real_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._auto import STEPS_A_LOOK as STEPS_A_LOOK
from tlambda.kernels._phase_hooks import OUTLOOK, follow_table, keep_closest, step_on_support

# Of the relative change, the share on the support, and the distance between the two sets' images.
Limits = tuple[float, float, float]

_CALL_SECONDS = 0.03  # for Ctrl-C and the progress bar
_BY_TABLE = AlternatingProjections()  # Any fixed method will do, as a hook sets the coefficients.


class Walk:
    """For one thread. `image` and `closest` have the measured magnitudes."""

    def __init__(self, sets: tuple[Any, Any], x0: Array, norm: float, is_swapped: bool) -> None:
        self._sets, self._norm, self._is_swapped = sets, norm, is_swapped
        self._outlooks, self._table = np.zeros(1, OUTLOOK), np.zeros((ROWS, 5))
        self._outlook, self._most_steps = self._outlooks[0], STEPS_A_LOOK
        self._automatic: tuple[Method, int] | None = None  # the rule's stage, by its first step
        self.steps, self.status = 0, Status.MAX_ITER
        self._set_up(x0, x0, x0)
        self.forget_closest()

    def _set_up(self, x: Array, image: Array, closest: Array) -> None:
        self._binder = Binder(x.dtype)
        self._bound: list[tuple[Any, Any]] = [(None, None)] * 2
        self._step = step = TwoSets(*self._bind(x.shape), x.shape, x.dtype)
        self.x, self.image, other = step.x, step.y, step.a
        if self._is_swapped:
            self.image, other = other, self.image
        self.x[...], self.image[...], self.closest = x, image, np.array(closest, x.dtype, order="C")
        widest = 2.0 ** (120 if is_single(x.dtype) else 1000)
        self._outlook["gain"] = min(max(_scaling.gain(self._norm), 1 / widest), widest)
        images = (as_reals(array.reshape(-1)) for array in (self.image, other, self.closest))
        self._choose = Bound(follow_table, HOOK, (self._outlooks, self._table))
        self._look = Bound(keep_closest, HOOK, (self._outlooks, *images))
        self._loop = Loop(step, _BY_TABLE)
        self._loop.run.steps = self.steps
        self._begin_method()

    def _bind(self, shape: tuple[int, ...]) -> tuple[Bound, Bound]:
        """The maps of both sets, of which one is mostly the same as before."""
        self._bound = [
            (new, bound if new is old else self._binder.bind("constraint", new, shape))
            for new, (old, bound) in zip(self._sets, self._bound, strict=True)
        ]
        return self._bound[0][1], self._bound[1][1]

    def _begin_method(self) -> None:
        loop, run = self._loop, self._loop.run
        loop.use(self._automatic[0] if self._automatic else _BY_TABLE)
        self._outlook["rule"] = run.look
        run.choose, run.look = self._choose.handle, self._look.handle
        if type(self._sets[0]) is Support:
            step = self._step
            x, y = (as_reals(array.reshape(-1)) for array in (step.x, step.y))
            parameters = x, y, step.outer.parameters, step.inner.handle, run.step
            self._quick_step = Bound(step_on_support, HOOK, parameters)
            run.step = self._quick_step.handle

    least_rtol = property(lambda self: self._binder.rtol)
    change = property(lambda self: self._loop.run.change)
    apart = property(lambda self: self._outlook["apart"])
    least_apart = property(lambda self: self._outlook["closest"])
    share = property(lambda self: self._outlook["share"])

    @property
    def is_searching(self) -> bool:
        return self._loop.rule is None or not self._loop.rule["is_polishing"][0]

    @property
    def has_given_up(self) -> bool:
        """Whether the automatic λ polishes only because its search ran out of steps."""
        rule, left = self._loop.rule, self._loop.run.last_step - self.steps
        return rule is not None and not self.is_searching and left <= rule["reserve"][0]

    def take(self, schedule: Schedule, most: int, last_step: int, limits: Limits) -> None:
        """Take at least one step. Never goes past a look at which one of the limits is passed."""
        method, first, end = schedule.stage(self.steps)
        if self._automatic != (automatic := (method, first) if method._is_automatic else None):
            self._automatic = automatic
            self._begin_method()
        run, outlook, (rtol, goal, near) = self._loop.run, self._outlook, limits
        run.last_step = last_step = min(end, last_step) if automatic else last_step
        count = min(most, self._most_steps, last_step - self.steps)
        if not automatic:
            count = len(table := schedule.table(self.steps)[:count])
            self._table[:count] = table
        outlook["first_step"], outlook["goal"], outlook["near"] = self.steps, goal, near
        began, before = time.perf_counter(), self.steps
        self.status = self._loop.take(count, 0.0, rtol)
        self.steps, seconds = run.steps, max(time.perf_counter() - began, 1e-5)
        self._most_steps = 1 + int((self.steps - before) * _CALL_SECONDS / seconds)

    def use(self, sets: tuple[Any, Any]) -> None:
        """Go on with these sets."""
        self._sets, state = sets, self._loop.snapshot() if self._automatic else None
        self._step.use(*self._bind(self.x.shape))
        self._begin_method()
        if state:
            self._loop.restore(state)

    def forget_closest(self) -> None:
        self._outlook["closest"] = math.inf
        if self._loop.rule is not None:
            self._loop.rule["closest"] = math.inf

    def restart(self, x0: Array) -> None:
        self.x[...] = x0
        self._begin_method()

    def is_as_precise_as(self, dtype: DType) -> bool:
        return real_dtype(self.x.dtype) == real_dtype(dtype)

    def refine(self, dtype: DType) -> None:
        """Go on in the precision of `dtype`."""
        if not self.is_as_precise_as(dtype):
            state, run = self._loop.snapshot(), self._loop.run
            fine = complex_dtype(dtype) if self.x.dtype.kind == "c" else real_dtype(dtype)
            self._set_up(self.x.astype(fine), self.image, self.closest)
            self._loop.restore(state)
            self._loop.run.change = run.change

    def gap(self) -> float:
        """‖T₁y − y‖ at y = T₂x."""
        shadow, nearest = np.empty((2, *self.x.shape), self.x.dtype)
        self._step.inner(self.x, shadow)
        self._step.outer(shadow, nearest)
        return _scaling.norm(nearest - shadow)
