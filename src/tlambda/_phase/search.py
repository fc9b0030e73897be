"""One run from one start."""

import functools
import math
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError

import numpy as np

from tlambda import _scaling
from tlambda._phase.align import centering_shift
from tlambda._phase.plan import Plan
from tlambda._phase.result import PhaseResult
from tlambda._phase.shrinkwrap import ShrinkingSupport
from tlambda._phase.steppers import Limits, Stepper, make_stepper
from tlambda._result import Status
from tlambda._sets.base import Set
from tlambda._sets.geometry import Support
from tlambda._sets.sparse import Sparse
from tlambda._types import Array, default_rtol
from tlambda.kernels._phase_steps import APART, CHANGE, CLOSEST, SHARE, SIZE, STEPS_BETWEEN_LOOKS

_PIXEL_STEPS_A_CALL = 1 << 22  # some hundredths of a second, for Ctrl-C and the progress bar
_ALL_BUT_FITS = 1e-5  # a relative misfit that single precision still resolves
_FAINT = 1e-3  # of the peak: pixels below it do not count as unknowns


def _projected(onto: Set, x: Array) -> Array:
    out = np.empty(x.shape, x.dtype)
    onto._bind(x.shape, x.dtype)(np.ascontiguousarray(x), out)
    return out


class Candidate:
    """An image that satisfies the constraint. How well it fits is worked out on demand."""

    def __init__(self, plan: Plan, image: Array, constraint: Set) -> None:
        self._magnitudes, self._constraint = plan.magnitudes, constraint
        self.x = _projected(constraint, image.astype(plan.dtype))

    @property
    def support(self) -> Array | None:
        return self._constraint.mask if isinstance(self._constraint, Support) else None

    @functools.cached_property
    def error(self) -> float:
        return self._magnitudes._misfit(self.x)

    @functools.cached_property
    def share(self) -> float:
        fitted = np.where(self.x == 0, 0, _projected(self._magnitudes, self.x))
        # Unmeasured frequencies count with the power that the supported part gives them.
        whole = _scaling.norm(_projected(self._magnitudes, fitted))
        return (_scaling.norm(fitted) / whole) ** 2 if whole else 1.0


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
        x0 = plan.x0 if start == 0 and plan.x0 is not None else self._random_start()
        self._stepper = self._new_stepper(x0.astype(plan.search_dtype, copy=False))

    def _begin_attempt(self) -> None:
        plan = self._plan
        self._born, self._constraint, self._all_but_fits = self._iterations, plan.constraint, False
        self._wrap: ShrinkingSupport | None = None
        if plan.shrinkwrap and plan.first_mask is not None:
            self._wrap = ShrinkingSupport(
                plan.shrinkwrap, plan.first_mask, plan.shrinking_steps, plan.most_pixels
            )

    def _new_stepper(self, x: Array) -> Stepper:
        plan = self._plan
        return make_stepper(plan.magnitudes, self._constraint, plan.magnitudes_outside, x)

    def _random_start(self) -> Array:
        """The measured magnitudes with the phases of noise, which fills the support if any."""
        plan = self._plan
        noise = self._rng.random(plan.magnitudes._shape)
        noise = noise - 0.5 if plan.first_mask is None else noise * plan.first_mask
        noise *= plan.magnitudes._measured_norm / math.sqrt(noise.size)
        return _projected(plan.magnitudes, noise.astype(plan.search_dtype))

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
            default_rtol(self._stepper.x.dtype) if is_steady else 0.0,
            plan.goal or math.inf,
            0.0 if self._all_but_fits else _ALL_BUT_FITS * plan.magnitudes._measured_norm,
        )

    def _take_steps(self) -> int:
        """Up to the next thing that needs Python."""
        plan, stepper, done = self._plan, self._stepper, self._iterations
        age = done - self._born
        most = 1 if plan.callback else max(1, _PIXEL_STEPS_A_CALL // stepper.x.size)
        most = min(most, plan.max_iter - done, self._patience - age)
        if self._wrap and not self._all_but_fits:
            most = min(most, self._wrap.steps_to_update(age))
        table = (plan.closing if self._all_but_fits else plan.schedule).table(done)
        closest = stepper.seen[CLOSEST]
        self._iterations += stepper.take(table[:most], done, self._limits())
        if stepper.seen[CLOSEST] < closest:
            self._closest_constraint = self._constraint
        return self._iterations - done

    def _verdict(self) -> Status | None:
        """Why the run ends here, if it does. A stall or a near fit may change how it goes on."""
        plan, seen = self._plan, self._stepper.seen
        if plan.magnitudes._measured_norm == 0:
            return Status.INVALID_INPUT
        if not math.isfinite(seen[CHANGE] + seen[SIZE]):
            return Status.NON_FINITE
        is_last = self._iterations == plan.max_iter
        if not is_last and self._iterations % STEPS_BETWEEN_LOOKS:
            return None
        rtol, goal, near = self._limits()
        # The step's own arrays give the share for free, but only that of the answer counts.
        if seen[SHARE] > goal:
            candidate = Candidate(plan, self._stepper.image, self._constraint)
            if candidate.share > goal:
                self._winner = candidate
                return Status.GOAL_REACHED
        has_stalled = seen[CHANGE] < rtol * seen[SIZE]
        is_precise = self._stepper.x.dtype == plan.dtype
        if is_last:
            return Status.CONVERGED if has_stalled and is_precise else Status.MAX_ITER
        if seen[APART] < near:
            self._all_but_fits = True
            self._refine()
        elif has_stalled and plan.restart:
            self._restart()
        elif has_stalled and is_precise:
            return Status.CONVERGED
        elif has_stalled:
            self._refine()
        return None

    def _refine(self) -> None:
        """Go on in the precision of the data."""
        coarse = self._stepper
        if coarse.x.dtype != self._plan.dtype:
            self._stepper = fine = self._new_stepper(coarse.x.astype(self._plan.dtype))
            fine.image[...], fine.closest[...], fine.seen[...] = (
                coarse.image,
                coarse.closest,
                coarse.seen,
            )

    def _restart(self) -> None:
        self._patience += self._patience // 5
        self._begin_attempt()
        self._stepper.use(self._constraint)
        self._stepper.x[...] = self._random_start()

    def _adapt(self) -> None:
        """Draw new phases or update the support, if it is time to."""
        stepper, wrap, age = self._stepper, self._wrap, self._iterations - self._born
        if age == self._patience:
            self._restart()
        elif (
            wrap
            and not self._all_but_fits
            and wrap.update(age, stepper.image, stepper.x, stepper.seen[CLOSEST])
        ):
            self._constraint = Support(wrap.mask, **self._constraint._arguments()[1])
            stepper.use(self._constraint)
            stepper.seen[CLOSEST] = math.inf

    def _is_asked_to_stop(self, callback: Callable[[Snapshot], object]) -> bool:
        snapshot = Snapshot(self._plan, self._stepper.image, self._constraint)
        snapshot.start, snapshot.iterations = self._start, self._iterations
        # Not truthiness: a one-line callback may pass on whatever its last call returned.
        return isinstance(reply := callback(snapshot), bool | np.bool_) and bool(reply)

    def _is_too_loose(self, moduli: Array) -> bool:
        if not isinstance(self._constraint, Support | Sparse):  # Others may fix non-zero pixels.
            return False
        unknowns = int(np.count_nonzero(moduli > _FAINT * moduli.max()))
        return unknowns >= self._plan.most_pixels or bool(self._wrap and self._wrap.is_too_wide)

    def _result(self, status: Status) -> PhaseResult:
        plan, stepper = self._plan, self._stepper
        best = self._winner or Candidate(plan, stepper.image, self._constraint)
        if not self._winner and stepper.seen[CLOSEST] < stepper.seen[APART]:
            earlier = Candidate(plan, stepper.closest, self._closest_constraint)
            best = min(earlier, best, key=lambda candidate: candidate.error)
        if plan.goal is not None and best.share > plan.goal and best.x.any():
            status = Status.GOAL_REACHED
        moduli = np.abs(best.x)
        has_run_its_course = status in (Status.CONVERGED, Status.MAX_ITER, Status.GOAL_REACHED)
        if has_run_its_course and self._is_too_loose(moduli):
            status = Status.UNDERDETERMINED

        iterate = stepper.x.astype(plan.dtype)
        sets = (self._constraint, plan.magnitudes)
        outer, inner = sets[::-1] if plan.magnitudes_outside else sets
        shadow = _projected(inner, iterate)
        x, support = best.x, best.support
        if self._wrap and support is not None and plan.first_mask is not None:
            shift = centering_shift(moduli, plan.first_mask)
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
            iterations=self._iterations,
            change=float(stepper.seen[CHANGE]),
            gap=_scaling.norm(_projected(outer, shadow) - shadow),
        )
