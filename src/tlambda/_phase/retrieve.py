"""`retrieve_phase`: the best of several random starts."""

import math
import threading
from typing import Any

import numpy as np

from tlambda import _checks
from tlambda._machine import require_memory, worker_count
from tlambda._methods import HIO, Method, TLambda, checked_method
from tlambda._optional import progress_bar
from tlambda._parallel import on_threads
from tlambda._phase.search import Plan, Search
from tlambda._phase.shrinkwrap import Shrinkwrap
from tlambda._result import Result, Status
from tlambda._sets.base import Set
from tlambda._sets.geometry import Support
from tlambda._sets.magnitude import FourierMagnitude
from tlambda._sets.sparse import Sparse
from tlambda._solver import starting_point
from tlambda._types import Array

_STEPS, _STEPS_WITH_GOAL = 1000, 50_000
_BUFFERS = 14  # of the image's size, for each worker


class PhaseResult(Result):
    """The `Result` of the best start, and how every start fared.

    Attributes
    ----------
    error
        The distance from `x` to the magnitudes, relative to their norm.
    share
        The share of the power of x's image with the measured magnitudes that lies where `x` is
        not zero: what `goal` is compared with.
    support
        The final mask, if the constraint is a `Support`.
    best_start
        The number of the start that `x` comes from.
    errors, start_iterations, start_status
        The error, the steps and the `Status` code of every start.
    """

    _shown = ("error", "share")
    best_start: int
    errors: Array
    start_iterations: Array
    start_status: Array

    def __init__(self, *, error: float, share: float, support: Array | None, **common: Any) -> None:
        super().__init__(**common)
        self.error, self.share, self.support = error, share, support


def retrieve_phase(
    magnitude_set: FourierMagnitude,
    constraint: Set,
    *,
    method: Method | None = None,
    starts: int = 1,
    seed: Any = None,
    goal: float | None = None,
    max_iter: int | None = None,
    restart: int | None = None,
    shrinkwrap: Shrinkwrap | bool = False,
    outer: str = "constraint",
    workers: int | None = None,
    progress: bool = False,
) -> PhaseResult:
    """Find an image that satisfies `constraint` and has the measured Fourier magnitudes.

    Parameters
    ----------
    magnitude_set
        The measurements.
    constraint
        Usually a `Support` or a `Sparse`; any of the package's sets will do.
    method
        For a `Support`, by default T_λ with λ = 1 − 0.3·(k/max_iter)³ (with a goal, that fall is
        repeated every 1,000 steps). Otherwise ``HIO(0.6)``.
    starts, seed
        The number of random starts, and their seed. Every start runs to its own end, and the
        same seed gives the same starts whatever `workers` is.
    goal
        End a run once more than this share of the power of the image with the measured
        magnitudes lies on the support. It needs a `Support` or a `Sparse`. Up to 0.9999 the search
        runs in single precision; the answer is projected and judged in that of the data.
    max_iter
        The most steps of each start: by default 1,000, or 50,000 with a goal.
    restart
        With a goal, a start draws new phases when it stalls or has not reached the goal in this
        many steps, and then waits a fifth longer. By default 1,000 for a `Sparse`; 0 is never.
    shrinkwrap
        True or a `Shrinkwrap`, to tighten a loose `Support` as the image appears.
    outer
        Which set is T₁: "constraint" or "magnitudes".
    workers
        Threads; every core by default.
    progress
        Show a progress bar.

    Returns
    -------
    PhaseResult
        Of the start with the least error, among those that reached the goal if any did. Its `x`
        satisfies the constraint.
    """
    plan = _checked_plan(
        magnitude_set, constraint, method, goal, max_iter, restart, shrinkwrap, outer
    )
    starts = _checks.integer("starts", starts, 1)
    workers, progress = min(worker_count(workers), starts), _checks.flag("progress", progress)
    shape = magnitude_set._shape
    image_bytes = math.prod(shape) * plan.dtype.itemsize
    needed = _BUFFERS * workers * image_bytes + 32 * starts
    require_memory(needed, f"{starts} start(s) on shape {shape}")
    seeds = _checks.generator("seed", seed).integers(2**63, size=starts)

    errors, iterations = np.empty(starts), np.empty(starts, np.int64)
    statuses = np.empty(starts, np.uint8)
    best: tuple[tuple[bool, float, int], PhaseResult] | None = None
    with progress_bar(progress, starts * plan.max_iter, "step") as tick:

        def run(start: int, abandoned: threading.Event) -> PhaseResult:
            search = Search(plan, np.random.default_rng(seeds[start]))
            status, found = search.finish(abandoned, tick)
            tick(plan.max_iter - search.run.iterations)
            return PhaseResult(
                x=found.x,
                error=found.error,
                share=found.share,
                support=found.constraint.mask if isinstance(found.constraint, Support) else None,
                iterate=search.engine.x.astype(plan.dtype),
                status=status,
                iterations=search.run.iterations,
                change=search.run.change,
                gap=search.engine.gap(),
            )

        for start, result in on_threads(run, range(starts), workers):
            errors[start], iterations[start] = result.error, result.iterations
            statuses[start] = result.status
            error = math.inf if math.isnan(result.error) else result.error
            rank = (result.status != Status.GOAL_REACHED, error, start)
            if best is None or rank < best[0]:
                best = rank, result
    assert best is not None
    (_, _, start), result = best
    result.best_start, result.errors = start, errors
    result.start_iterations, result.start_status = iterations, statuses
    return result


def _cooling(period: int) -> Method:
    """λ near 1 escapes stagnation, and a lower one settles on the nearest pair despite noise."""
    return TLambda(lambda k: 1 - 0.3 * (((k - 1) % period + 1) / period) ** 3)


def _checked_plan(
    magnitudes: Any,
    constraint: Any,
    method: Any,
    goal: Any,
    steps: Any,
    restart: Any,
    shrinkwrap: Any,
    outer: Any,
) -> Plan:
    if not isinstance(magnitudes, FourierMagnitude):
        raise TypeError(
            f"magnitude_set must be a FourierMagnitude, not {type(magnitudes).__name__}"
        )
    if not isinstance(constraint, Set):
        raise TypeError(f"constraint must be a set such as Support or Sparse, not {constraint!r}")
    _, _, dtype = starting_point({"magnitude_set": magnitudes, "constraint": constraint}, None)
    is_support = isinstance(constraint, Support)
    if isinstance(constraint, Support) and not constraint.mask.any():
        raise ValueError("constraint has an empty mask")
    if goal is not None:
        goal = _checks.number("goal", goal, 0.0, 1.0, "()")
        if not (is_support or isinstance(constraint, Sparse)):
            raise ValueError("goal needs a Support or a Sparse as the constraint")
    if not isinstance(shrinkwrap, Shrinkwrap):
        shrinkwrap = Shrinkwrap() if _checks.flag("shrinkwrap", shrinkwrap) else None
    if shrinkwrap and not is_support:
        raise ValueError("shrinkwrap needs a Support as the constraint")
    if steps is None:
        steps = _STEPS if goal is None else _STEPS_WITH_GOAL
    steps = _checks.integer("max_iter", steps, 1)
    if restart is None:  # A few starts get trapped for good, and they would dominate the mean.
        restart = 0 if goal is None or is_support else _STEPS
    if (restart := _checks.integer("restart", restart)) and goal is None:
        raise ValueError("restart needs a goal, to tell when to give up")
    if method is None:
        method = _cooling(steps if goal is None else min(steps, _STEPS)) if is_support else HIO(0.6)
    return Plan(
        magnitudes,
        constraint,
        dtype,
        checked_method(method),
        _checks.choice("outer", outer, ("constraint", "magnitudes")) == "magnitudes",
        goal,
        steps,
        restart,
        shrinkwrap,
    )
