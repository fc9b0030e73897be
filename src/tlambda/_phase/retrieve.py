"""`retrieve_phase`: the best of several starts."""

import contextlib
import math
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks
from tlambda._machine import require_memory, worker_count
from tlambda._methods import Method
from tlambda._optional import progress_bar
from tlambda._parallel import on_threads
from tlambda._phase.consensus import Consensus
from tlambda._phase.pattern import asymmetry_warning
from tlambda._phase.plan import Plan, checked_plan
from tlambda._phase.result import PhaseResult  # Pickles of version 0.1.0 look for it here.
from tlambda._phase.search import Search
from tlambda._phase.shrinkwrap import Shrinkwrap
from tlambda._sets.magnitude import FourierMagnitude
from tlambda._sets.moduli import Magnitude

_BUFFERS_A_WORKER, _BUFFERS_TO_AVERAGE = 22, 24  # of the image's size


def retrieve_phase(
    magnitude_set: FourierMagnitude | Magnitude,
    constraint: Any = None,
    *,
    method: Method | Sequence[tuple[Method, int]] | None = None,
    x0: ArrayLike | None = None,
    starts: int = 1,
    seed: Any = None,
    goal: float | None = None,
    max_iter: int | None = None,
    restart: int | None = None,
    shrinkwrap: Shrinkwrap | bool = False,
    outer: str = "constraint",
    callback: Callable[[Any], object] | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> PhaseResult:
    """Find an image that satisfies `constraint` and has the measured magnitudes.

    Parameters
    ----------
    magnitude_set
        The measurements: a `FourierMagnitude`, or a `Magnitude` with an `op`.
    constraint
        Usually a `Support` or a `Sparse`; any set, or object with ``project(x)``, will do. Without
        one, the search for a Fourier pattern shrinkwraps from `autocorrelation_support`.
    method
        One method, or pairs of a method and its steps, which repeat until `max_iter`. With an `op`,
        the default is ``TLambda("auto")``. For a Fourier pattern it depends on the constraint.
    x0
        The signal from which the first start begins. Any others are random.
    starts, seed
        The number of random starts, and their seed. Every start runs to its own end, and the
        same seed gives the same starts whatever `workers` is.
    goal
        End a run once more than this share of the power of the image with the measured
        magnitudes lies on the support. For a Fourier pattern, on a `Support` or a `Sparse`.
    max_iter
        The most steps of each start: by default 1,000, 2,000 with shrinkwrap, 3,000 with an `op`,
        those of a sequence of methods, or 50,000 with a goal.
    restart
        With a goal, a start draws new phases when it stalls or has not reached the goal in this
        many steps, and then waits a fifth longer. By default 1,000 for a `Sparse`; 0 is never.
    shrinkwrap
        Tighten a loose `Support` as the image appears. True tries a range of thresholds and keeps
        the best support; a `Shrinkwrap` holds one threshold.
    outer
        Which set is T₁: "constraint" or "magnitudes".
    callback
        Called after every step, by one thread at a time, with an object that has `start`,
        `iterations`, `x`, `error`, `share` and `support`. Returning True ends that start.
    workers
        Threads; every core by default.
    progress
        Show a progress bar.

    Returns
    -------
    PhaseResult
        Of the start with the least error, among those that reached the goal if any did, and with
        a handicap for a looser support. Its `x` satisfies the constraint. The status is
        `UNDERDETERMINED` if in every start the measurements were too few to test the image.
    """
    plan = checked_plan(
        magnitude_set,
        constraint,
        method=method,
        x0=x0,
        goal=goal,
        max_iter=max_iter,
        restart=restart,
        shrinkwrap=shrinkwrap,
        outer=outer,
        callback=callback,
    )
    starts = _checks.integer("starts", starts, 1)
    workers, progress = min(worker_count(workers), starts), _checks.flag("progress", progress)
    rng = _checks.generator("seed", seed)
    if plan.model.norm == 0:
        warnings.warn("the pattern is zero at every known pixel: there is no image", stacklevel=2)
    elif plan.is_real and (fault := asymmetry_warning(plan.magnitudes, "find_center locates it")):
        warnings.warn(fault, stacklevel=2)
    return run_starts(plan, starts, rng, workers, progress)


def run_starts(
    plan: Plan,
    starts: int,
    rng: np.random.Generator,
    workers: int,
    progress: bool = False,
    abandoned: threading.Event | None = None,
) -> PhaseResult:
    """`abandoned` is that of a caller on another thread, who may lose interest."""
    shape = plan.model.shape
    buffers = _BUFFERS_A_WORKER * workers + _BUFFERS_TO_AVERAGE * (starts > 1)
    needed = (
        buffers * max(math.prod(shape), plan.model.known_count) * plan.dtype.itemsize + 48 * starts
    )
    require_memory(needed, f"{starts} start(s) on shape {shape}")
    seeds = rng.integers(2**63, size=starts)
    consensus = Consensus(plan, starts)
    with progress_bar(progress, starts * plan.max_iter, "step") as tick:

        def run(start: int, interrupted: threading.Event) -> PhaseResult:
            search = Search(plan, start, np.random.default_rng(seeds[start]))
            return search.finish(abandoned or interrupted, tick)

        # In order, so that the average does not depend on the workers.
        results: Any = on_threads(run, range(starts), workers, ordered=True)
        with contextlib.closing(results):  # A Ctrl-C between two results must stop the workers.
            for start, result in results:
                consensus.add(start, result)
    return consensus.result()
