"""What all starts of a retrieval share, checked."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tlambda import _checks
from tlambda._loop.problem import starting_point
from tlambda._methods import HIO, checked_method
from tlambda._phase.pattern import autocorrelation_support, checked_magnitudes
from tlambda._phase.schedule import Schedule, checked_stages, near_a_solution, on_a_support
from tlambda._phase.shrinkwrap import Shrinkwrap, Sweep
from tlambda._sets.base import Set
from tlambda._sets.geometry import Support
from tlambda._sets.magnitude import FourierMagnitude
from tlambda._sets.sparse import Sparse
from tlambda._types import Array, DType, single_dtype

_STEPS, _STEPS_WITH_SHRINKWRAP, _STEPS_WITH_GOAL = 1000, 2000, 50_000


@dataclass(frozen=True, kw_only=True)
class Plan:
    magnitudes: FourierMagnitude
    constraint: Set
    x0: Array | None
    dtype: DType  # of the answer
    search_dtype: DType  # until the image all but fits
    schedule: Schedule
    closing: Schedule  # from then on
    magnitudes_outside: bool
    goal: float | None
    max_iter: int
    restart: int
    shrinkwrap: Shrinkwrap | None
    shrinking_steps: int  # over which its threshold and its blur fall
    callback: Callable[[Any], object] | None

    @property
    def first_mask(self) -> Array | None:
        return self.constraint.mask if isinstance(self.constraint, Support) else None

    @property
    def is_real(self) -> bool:
        """Whether either set makes the image real."""
        flags = (getattr(self.constraint, name, False) for name in ("_real", "_nonneg"))
        return self.magnitudes._real or any(flags)

    @property
    def most_pixels(self) -> float:
        """As many unknowns as equations. Complex pixels count twice, and real data repeats."""
        return self.magnitudes._known_count / 2


def checked_plan(
    magnitudes: Any,
    constraint: Any,
    *,
    method: Any = None,
    x0: Any = None,
    goal: Any = None,
    max_iter: Any = None,
    restart: Any = None,
    shrinkwrap: Any = False,
    outer: Any = "constraint",
    callback: Any = None,
) -> Plan:
    magnitudes = checked_magnitudes(magnitudes)
    if not isinstance(shrinkwrap, Shrinkwrap):
        shrinkwrap = (
            Sweep() if _checks.flag("shrinkwrap", shrinkwrap) or constraint is None else None
        )
    if constraint is None:
        constraint = Support(autocorrelation_support(magnitudes))
    if not isinstance(constraint, Set):
        raise TypeError(
            "constraint must be a set such as Support or Sparse, "
            f"not {_checks.described(constraint)}"
        )
    x0, _, dtype = starting_point({"magnitude_set": magnitudes, "constraint": constraint}, x0)
    is_support = isinstance(constraint, Support)
    if isinstance(constraint, Support) and not constraint.mask.any():
        raise ValueError("constraint has an empty mask")
    if goal is not None:
        goal = _checks.number("goal", goal, 0.0, 1.0, "()")
        if not (is_support or isinstance(constraint, Sparse)):
            raise ValueError("goal needs a Support or a Sparse as the constraint")
    if shrinkwrap and not is_support:
        raise ValueError("shrinkwrap needs a Support as the constraint")
    if restart is None:  # A few starts get trapped for good, and they would dominate the mean.
        restart = 0 if goal is None or is_support else _STEPS
    if (restart := _checks.integer("restart", restart)) and goal is None:
        raise ValueError("restart needs a goal, to tell when to give up")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {_checks.described(callback)}")

    given = Schedule(checked_stages(method)) if isinstance(method, list | tuple) else None
    usual = given.period if given else _STEPS_WITH_SHRINKWRAP if shrinkwrap else _STEPS
    if max_iter is None:
        max_iter = usual if goal is None else _STEPS_WITH_GOAL
    max_iter = _checks.integer("max_iter", max_iter, 1)
    period = max_iter if goal is None else min(max_iter, usual)
    if method is None and is_support:
        schedule, closing = on_a_support(period), near_a_solution(period)
    else:
        schedule = closing = given or Schedule(
            [(HIO(0.6) if method is None else checked_method(method), max_iter)]
        )
    # A random start has no digits to lose, and these two sets have no scale of their own.
    is_coarse = x0 is None and isinstance(constraint, Support | Sparse)
    fits_single = 1e-20 < magnitudes._measured_norm < 1e20
    return Plan(
        magnitudes=magnitudes,
        constraint=constraint,
        x0=x0,
        dtype=dtype,
        search_dtype=single_dtype(dtype) if is_coarse and fits_single else dtype,
        schedule=schedule,
        closing=closing,
        magnitudes_outside=_checks.choice("outer", outer, ("constraint", "magnitudes"))
        == "magnitudes",
        goal=goal,
        max_iter=max_iter,
        restart=restart,
        shrinkwrap=shrinkwrap,
        shrinking_steps=period,
        callback=None if callback is None else _one_at_a_time(callback),
    )


def _one_at_a_time(callback: Callable[[Any], object]) -> Callable[[Any], object]:
    lock = threading.Lock()

    def locked(snapshot: Any) -> object:
        with lock:
            return callback(snapshot)

    return locked
