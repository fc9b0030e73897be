"""One run from one random start."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tlambda import _scaling
from tlambda._driver import Run
from tlambda._engines.general import GeneralEngine
from tlambda._methods import Method
from tlambda._phase.shrinkwrap import Shrinkwrap
from tlambda._result import Status
from tlambda._sets.base import Map, Set
from tlambda._sets.geometry import Support
from tlambda._sets.magnitude import FourierMagnitude
from tlambda._types import Array, DType, default_rtol, single_dtype
from tlambda.kernels._support import compare_on_support

_STEPS_BETWEEN_LOOKS = 4
_FINEST_SINGLE_GOAL = 0.9999


@dataclass(frozen=True)
class Plan:
    """What all starts share."""

    magnitudes: FourierMagnitude
    constraint: Set
    dtype: DType
    method: Method
    magnitudes_outside: bool
    goal: float | None
    max_iter: int
    restart: int
    shrinkwrap: Shrinkwrap | None


@dataclass(frozen=True)
class Candidate:
    """An image that satisfies the constraint, and how well it fits the magnitudes."""

    x: Array
    constraint: Set
    error: float
    share: float


def _search_dtype(plan: Plan) -> DType:
    """Single precision, where the run ends at a goal far coarser than its rounding."""
    is_coarse = plan.goal is not None and plan.goal <= _FINEST_SINGLE_GOAL
    if is_coarse and 1e-20 < plan.magnitudes._measured_norm < 1e20:
        return single_dtype(plan.dtype)
    return plan.dtype


class Search:
    """These methods roam, so the last iterate need not be the best: the best one is kept."""

    def __init__(self, plan: Plan, rng: np.random.Generator) -> None:
        self._plan, self._constraint, self._rng = plan, plan.constraint, rng
        self._shape = plan.magnitudes._shape
        self._measured = plan.magnitudes._measured_norm
        self._dtype = _search_dtype(plan)
        self._to_magnitudes = plan.magnitudes._bind(self._shape, self._dtype)
        self._gain = _scaling.gain(self._measured)
        maps = (self._constraint._bind(self._shape, self._dtype), self._to_magnitudes)
        self.engine = engine = GeneralEngine(
            *(maps[::-1] if plan.magnitudes_outside else maps), self._random_start()
        )
        self.run = Run(engine, plan.method)
        images = (engine.a, engine.y)
        self._constrained, self._image = images[::-1] if plan.magnitudes_outside else images
        self._flat = (self._constrained.ravel(), self._image.ravel())
        self._closest, self._closest_image = math.inf, engine.x.copy()
        self._closest_constraint = self._constraint
        self._winner: Candidate | None = None

    def _random_start(self) -> Array:
        """The measured magnitudes with the phases of noise, which fills the support if any."""
        noise = self._rng.random(self._shape)
        noise = (
            noise * self._constraint.mask if isinstance(self._constraint, Support) else noise - 0.5
        )
        noise *= self._measured / math.sqrt(noise.size)
        return self._apply(self._to_magnitudes, noise.astype(self._dtype))

    @staticmethod
    def _apply(project: Map, x: Array) -> Array:
        out = np.empty_like(x)
        project(x, out)
        return out

    def finish(
        self, abandoned: threading.Event, tick: Callable[[int], object]
    ) -> tuple[Status, Candidate]:
        plan = self._plan

        def after_step() -> Status | None:
            tick(1)
            step = self.run.iterations
            if step % _STEPS_BETWEEN_LOOKS == 0 and self._has_reached_goal():
                return Status.GOAL_REACHED
            if plan.shrinkwrap and step % plan.shrinkwrap.every == 0:
                self._shrink(plan.shrinkwrap._support(self._image, step))
            return Status.STOPPED if abandoned.is_set() else None

        patience = plan.restart or plan.max_iter
        while True:
            steps = min(patience, plan.max_iter - self.run.iterations)
            status = self.run.drive(steps, 0.0, default_rtol(self._dtype), after_step)
            may_restart = plan.restart and status in (Status.MAX_ITER, Status.CONVERGED)
            if not may_restart or self.run.iterations == plan.max_iter or self._has_reached_goal():
                break
            patience += patience // 5
            self._use(plan.constraint)
            self.engine.x[...] = self._random_start()
        best = self._winner or min(
            self._judge(self._closest_image, self._closest_constraint),
            self._judge(self._image, self._constraint),
            key=lambda candidate: candidate.error,
        )
        reached = plan.goal is not None and best.share > plan.goal
        return Status.GOAL_REACHED if reached else status, best

    def _has_reached_goal(self) -> bool:
        """Also keeps the image if it is the best so far."""
        plan = self._plan
        share, apart = compare_on_support(*self._flat, self._gain)
        if apart < self._closest:
            self._closest, self._closest_constraint = apart, self._constraint
            self._closest_image[...] = self._image
        # The step's own arrays give the share for free, but only that of the answer counts.
        if plan.goal is not None and share > plan.goal:
            candidate = self._judge(self._image, self._constraint)
            if candidate.share > plan.goal:
                self._winner = candidate
        return self._winner is not None

    def _shrink(self, mask: Array) -> None:
        self._use(Support(mask, **self._constraint._arguments()[1]))
        self._closest = math.inf  # A looser support always fits better, which is no merit.

    def _use(self, constraint: Set) -> None:
        self._constraint = constraint
        place = "inner" if self._plan.magnitudes_outside else "outer"
        setattr(self.engine, place, constraint._bind(self._shape, self._dtype))

    def _judge(self, image: Array, constraint: Set) -> Candidate:
        dtype = self._plan.dtype
        to_magnitudes = self._plan.magnitudes._bind(self._shape, dtype)
        x = self._apply(constraint._bind(self._shape, dtype), image.astype(dtype, copy=False))
        fitted = self._apply(to_magnitudes, x)
        error = _scaling.norm(fitted - x) / (self._measured or 1.0)
        fitted[x == 0] = 0
        # Unmeasured frequencies count with the power that the supported part gives them.
        whole = _scaling.norm(self._apply(to_magnitudes, fitted))
        return Candidate(
            x, constraint, error, (_scaling.norm(fitted) / whole) ** 2 if whole else 1.0
        )
