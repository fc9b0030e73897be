"""One run from one start."""

import functools
import math
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from tlambda._loop.verdict import allowed_distance
from tlambda._phase.align import centering_shift
from tlambda._phase.model import projected
from tlambda._phase.plan import Plan
from tlambda._phase.result import PhaseResult
from tlambda._phase.shrinkwrap import ShrinkingSupport
from tlambda._phase.walk import STEPS_A_LOOK, Limits, Walk
from tlambda._result import Status
from tlambda._sets.geometry import Support
from tlambda._sets.sparse import Sparse
from tlambda._types import Array, as_reals

_ALL_BUT_FITS = 1e-5  # a relative misfit that single precision still resolves
_STEPS_A_CHECK, _CLOSER = 100, 0.8  # for traps, and the share of a gap that counts as news
_FAINT = 1e-3  # of the peak: pixels below it do not count as unknowns


class Candidate:
    """An image that satisfies the constraint. It and its fit are worked out on demand."""

    def __init__(self, plan: Plan, point: Array, constraint: Any) -> None:
        self._plan, self._point, self._constraint = plan, point.copy(), constraint

    @functools.cached_property
    def x(self) -> Array:
        x = self._plan.model.signal(self._point, self._plan.dtype)
        return x if self._constraint is None else projected(self._constraint, x)

    @property
    def support(self) -> Array | None:
        return self._constraint.mask if isinstance(self._constraint, Support) else None

    @functools.cached_property
    def error(self) -> float:
        return self._plan.model.misfit(self.x)

    @functools.cached_property
    def share(self) -> float:
        return self._plan.model.share(self.x)


class Snapshot(Candidate):
    """What a callback sees: `start`, `iterations`, and `x`, `error`, `share`, `support` so far."""

    start: int
    iterations: int


class Search:
    """These methods roam, so the last iterate need not be the best: the best one is kept."""

    def __init__(self, plan: Plan, start: int, rng: np.random.Generator) -> None:
        self._plan, self._start, self._rng = plan, start, rng
        self._iterations, self._patience = 0, plan.restart or plan.max_iter
        self._closest_constraint = plan.constraint
        self._winner: Candidate | None = None
        self._begin_attempt()
        self._news, self._last_news = math.inf, 0.0  # the last much closer pair: its gap and step
        if start == 0 and plan.x0 is not None:
            self._last_news = math.inf  # The caller's own start is never given up.
            first = plan.model.point(plan.x0.astype(plan.search_dtype, copy=False))
        else:
            first = self._random_start()
        self._walk = Walk(self._sets(), first, plan.model.norm, plan.magnitudes_outside)

    def _begin_attempt(self) -> None:
        plan = self._plan
        self._born, self._constraint, self._all_but_fits = self._iterations, plan.constraint, False
        self._wrap: ShrinkingSupport | None = None
        if plan.shrinkwrap and plan.first_mask is not None:
            self._wrap = ShrinkingSupport(
                plan.shrinkwrap, plan.first_mask, plan.shrinking_steps, plan.most_pixels
            )

    def _sets(self) -> tuple[Any, Any]:
        """The outer one and the inner one."""
        first, second = self._plan.model.sets(self._constraint)
        return (second, first) if self._plan.magnitudes_outside else (first, second)

    def _random_start(self) -> Array:
        plan = self._plan
        return plan.model.random_point(self._rng, plan.first_mask, plan.search_dtype)

    def finish(self, abandoned: threading.Event, tick: Callable[[int], object]) -> PhaseResult:
        plan, status = self._plan, None
        while status is None:
            if abandoned.is_set():
                raise CancelledError
            tick(self._take_steps())
            status = self._verdict()
            if plan.callback and self._is_asked_to_stop(plan.callback):
                status = Status.STOPPED if status in (None, Status.MAX_ITER) else status
            if status is None:
                self._adapt()
        tick(plan.max_iter - self._iterations)
        return self._result(status)

    def _limits(self) -> Limits:
        plan = self._plan
        if self._wrap and self._wrap.is_too_wide:  # Anything fits, so no fit ends the run.
            return 0.0, math.inf, 0.0
        # A stall ends it only where no other method or support is still to come.
        is_steady = self._all_but_fits or (len(plan.schedule.stages) == 1 and not self._wrap)
        return (
            self._walk.least_rtol if is_steady else 0.0,
            plan.goal or math.inf,
            0.0 if self._all_but_fits else _ALL_BUT_FITS * plan.model.norm,
        )

    def _take_steps(self) -> int:
        """Up to the next thing that needs Python."""
        plan, walk, done = self._plan, self._walk, self._iterations
        age = done - self._born
        most = 1 if plan.callback else self._patience - age
        if self._wrap and not self._all_but_fits:
            most = min(most, self._wrap.steps_to_update(age))
        if plan.patience:
            most = min(most, _STEPS_A_CHECK - done % _STEPS_A_CHECK)
        schedule, closest = plan.closing if self._all_but_fits else plan.schedule, walk.least_apart
        walk.take(schedule, most, plan.max_iter, self._limits())
        self._iterations = walk.steps
        if walk.least_apart < closest:
            self._closest_constraint = self._constraint
        return self._iterations - done

    def _verdict(self) -> Status | None:
        """Why the run ends here, if it does. A stall or a near fit may change how it goes on."""
        plan, walk = self._plan, self._walk
        if plan.model.norm == 0:
            return Status.INVALID_INPUT
        if walk.status in (Status.NON_FINITE, Status.INNER_SOLVE_FAILED):
            return walk.status
        is_last = self._iterations == plan.max_iter
        if not is_last and self._iterations % STEPS_A_LOOK:
            return None
        _, goal, near = self._limits()
        # The step's own arrays give the share for free, but only that of the answer counts.
        if walk.share > goal:
            candidate = Candidate(plan, walk.image, self._constraint)
            if candidate.share > goal:
                self._winner = candidate
                return Status.GOAL_REACHED
        has_stalled, is_precise = walk.status == Status.CONVERGED, walk.is_as_precise_as(plan.dtype)
        if is_last:
            return Status.CONVERGED if has_stalled and is_precise else Status.MAX_ITER
        if walk.apart < near:
            self._all_but_fits = True
            walk.refine(plan.dtype)
        elif has_stalled and plan.restart:
            self._restart()
        elif has_stalled and is_precise:
            return Status.CONVERGED
        elif has_stalled:
            walk.refine(plan.dtype)
        return None

    def _restart(self) -> None:
        self._patience += self._patience // 5
        self._begin_attempt()
        self._walk.use(self._sets())
        self._walk.restart(self._random_start())

    def _adapt(self) -> None:
        """Draw new phases or update the support, if it is time to."""
        walk, wrap, age = self._walk, self._wrap, self._iterations - self._born
        if age == self._patience:
            self._restart()
        elif self._plan.patience and self._iterations % _STEPS_A_CHECK == 0:
            self._leave_a_trap()
        elif (
            wrap
            and not self._all_but_fits
            and wrap.update(age, walk.image, walk.x, walk.least_apart)
        ):
            self._constraint = Support(wrap.mask, **self._constraint._arguments()[1])
            walk.use(self._sets())
            walk.forget_closest()

    def _leave_a_trap(self) -> None:
        """The automatic λ still knows its closest pair afterwards, and will polish that."""
        walk = self._walk
        if walk.least_apart < _CLOSER * self._news:
            self._news, self._last_news = walk.least_apart, max(self._last_news, self._iterations)
        is_trapped = self._iterations - self._last_news >= self._plan.patience
        if is_trapped and walk.is_searching and not self._all_but_fits:
            walk.x[...], self._last_news = self._random_start(), self._iterations

    def _is_asked_to_stop(self, callback: Callable[[Snapshot], object]) -> bool:
        snapshot = Snapshot(self._plan, self._walk.image, self._constraint)
        snapshot.start, snapshot.iterations = self._start, self._iterations
        # Not truthiness: a one-line callback may pass on whatever its last call returned.
        return isinstance(reply := callback(snapshot), bool | np.bool_) and bool(reply)

    def _is_too_loose(self, x: Array) -> bool:
        model, constraint = self._plan.model, self._constraint
        is_real, moduli = self._plan.is_real or not x.imag.any(), np.abs(x)
        free = moduli > _FAINT * moduli.max()
        if constraint is None:
            unknowns, free = model.free_unknowns(x.dtype), np.ones_like(free)
        else:
            unknowns = _degrees_of_freedom(constraint, x, free, is_real, self._rng)
        if (self._wrap and self._wrap.is_too_wide) or unknowns >= model.equations(is_real):
            return True
        if constraint is not None and unknowns < free.sum() * (1 if is_real else 2):
            return False  # It ties the pixels together, in a way that only it knows.
        is_linear = type(constraint) in (Support, Sparse) and not constraint._nonneg
        if is_linear and isinstance(constraint, Support):
            free = constraint.mask
        may_flip = constraint is None or is_linear
        return bool(free.any()) and model.is_ambiguous(x, free, is_real, may_flip)

    def _best(self) -> Candidate:
        plan, walk = self._plan, self._walk
        best = self._winner or Candidate(plan, walk.image, self._constraint)
        if not self._winner and walk.least_apart < walk.apart:
            earlier = Candidate(plan, walk.closest, self._closest_constraint)
            best = min(earlier, best, key=lambda candidate: candidate.error)
        return best

    def _result(self, status: Status) -> PhaseResult:
        plan, walk, best = self._plan, self._walk, self._best()
        if plan.goal is not None and best.share > plan.goal and best.x.any():
            status = Status.GOAL_REACHED
        if not math.isfinite(best.error):
            status = Status.NON_FINITE
        has_run_its_course = status in (Status.CONVERGED, Status.MAX_ITER, Status.GOAL_REACHED)
        walk.refine(plan.dtype)
        feasible = bool(best.error <= allowed_distance(1.0, 0.0, 0.0, walk.least_rtol))
        if has_run_its_course and self._is_too_loose(best.x):
            status = Status.UNDERDETERMINED
        elif status == Status.CONVERGED and walk.has_given_up and not feasible:
            status = Status.MAX_ITER  # A trap comes to rest as well as a noisy solution does.

        x, support, iterate = best.x, best.support, plan.model.signal(walk.x, plan.dtype)
        if self._wrap and support is not None and plan.first_mask is not None:
            shift = centering_shift(np.abs(x), plan.first_mask)
            x, support, iterate = (
                np.roll(a, shift, tuple(range(x.ndim))) for a in (x, support, iterate)
            )
        return PhaseResult(
            x=x,
            error=best.error,
            share=best.share,
            support=support,
            iterate=iterate,
            status=status,
            feasible=feasible and status != Status.INVALID_INPUT,
            iterations=self._iterations,
            change=walk.change,
            gap=walk.gap(),
        )


def _degrees_of_freedom(
    constraint: Any, x: Array, is_bright: Array, is_real: bool, rng: np.random.Generator
) -> float:
    """In how many real directions the constraint lets the bright pixels of x move.

    That is the trace of the projection's Jacobian, which one nudge by random signs estimates.
    """
    if type(constraint) in (Support, Sparse) or not is_bright.any():
        return int(np.count_nonzero(is_bright)) * (1 if is_real else 2)
    size, nudge = _FAINT * np.abs(x).max() / 10, np.zeros_like(x)
    signs = as_reals(nudge.reshape(-1))
    signs[...] = rng.choice([-1, 1], signs.size)
    nudge *= is_bright
    nudge = nudge.real.astype(x.dtype) if is_real else nudge
    return round(np.vdot(nudge, (projected(constraint, x + size * nudge) - x) / size).real)
