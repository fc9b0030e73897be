"""What all starts of a retrieval share, checked."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tlambda import _checks
from tlambda._loop.problem import starting_point
from tlambda._methods import HIO, TLambda, checked_method
from tlambda._operators.fourier import PartialFourier
from tlambda._phase.model import Model
from tlambda._phase.operator_models import model_of
from tlambda._phase.pattern import autocorrelation_support
from tlambda._phase.schedule import (
    Schedule,
    checked_stages,
    near_a_solution,
    on_a_line,
    on_a_support,
)
from tlambda._phase.shrinkwrap import Shrinkwrap, Sweep
from tlambda._sets.geometry import Support
from tlambda._sets.magnitude import FourierMagnitude
from tlambda._sets.maps import is_set
from tlambda._sets.moduli import Magnitude
from tlambda._sets.sparse import Sparse
from tlambda._types import Array, DType, single_dtype

_STEPS, _STEPS_WITH_SHRINKWRAP, _STEPS_WITH_OPERATOR, _STEPS_WITH_GOAL = 1000, 2000, 3000, 50_000
_PATIENCE = 400  # Near the limit, half the starts need 150 steps, and a tenth are trapped for good.
_ROUGH = 1e-3  # a misfit beside which the rounding of single precision is nothing


@dataclass(frozen=True, kw_only=True)
class Plan:
    magnitudes: FourierMagnitude | Magnitude
    model: Model
    constraint: Any  # None only with an operator
    x0: Array | None
    dtype: DType  # of the answer
    search_dtype: DType  # until the image all but fits
    schedule: Schedule
    closing: Schedule  # from then on
    magnitudes_outside: bool
    goal: float | None
    max_iter: int
    restart: int
    patience: int  # steps without a closer pair after which a random start is drawn anew, or 0
    shrinkwrap: Shrinkwrap | None
    shrinking_steps: int  # over which its threshold and its blur fall
    callback: Callable[[Any], object] | None

    @property
    def first_mask(self) -> Array | None:
        return self.constraint.mask if isinstance(self.constraint, Support) else None

    @property
    def is_real(self) -> bool:
        """Whether either set makes the image real."""
        is_ours = isinstance(self.constraint, Support | Sparse)
        return self.model.is_real or (
            is_ours and (self.constraint._real or self.constraint._nonneg)
        )

    @property
    def most_pixels(self) -> float:
        """As many unknowns as equations. Complex pixels count twice, and real data repeats."""
        return self.model.known_count / 2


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
    magnitudes = _checked_magnitudes(magnitudes)
    constraint, shrinkwrap = _checked_constraint(magnitudes, constraint, shrinkwrap)
    sets = {"magnitude_set": magnitudes} | (
        {} if constraint is None else {"constraint": constraint}
    )
    x0, _, dtype = starting_point(sets, x0)
    goal, restart = _checked_goal(magnitudes, constraint, goal, restart)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {_checks.described(callback)}")
    outer = _checks.choice("outer", outer, ("constraint", "magnitudes"))
    model = model_of(magnitudes, constraint)

    given = Schedule(checked_stages(method)) if isinstance(method, list | tuple) else None
    max_iter, period = _checked_steps(max_iter, _usual_steps(model, given, shrinkwrap), goal)
    if method is None:
        schedule, closing = _defaults(model, constraint, period)
    else:
        schedule = closing = given or Schedule([(checked_method(method), max_iter)])
    is_coarse = _may_be_coarse(model, constraint, x0, has_method=method is not None)
    return Plan(
        magnitudes=magnitudes,
        model=model,
        constraint=constraint,
        x0=x0,
        dtype=dtype,
        search_dtype=single_dtype(dtype) if is_coarse else dtype,
        schedule=schedule,
        closing=closing,
        magnitudes_outside=outer == "magnitudes",
        goal=goal,
        max_iter=max_iter,
        restart=restart,
        patience=0 if model.is_pattern or method not in (None, TLambda("auto")) else _PATIENCE,
        shrinkwrap=shrinkwrap,
        shrinking_steps=period,
        callback=None if callback is None else _one_at_a_time(callback),
    )


def _checked_magnitudes(given: Any) -> FourierMagnitude | Magnitude:
    if not isinstance(given, FourierMagnitude | Magnitude):
        raise TypeError(
            "magnitude_set must be a FourierMagnitude or a Magnitude with an op, "
            f"not {type(given).__name__}"
        )
    if isinstance(given, Magnitude) and given._op is None:
        raise ValueError("magnitude_set has no op, so every choice of phases fits it")
    # Such images have shifts and twins, which only a pattern's search aligns.
    is_pattern = isinstance(given, Magnitude) and isinstance(given._op, PartialFourier)
    return given._as_pattern() if is_pattern else given  # type: ignore[union-attr]


def _checked_constraint(
    magnitudes: FourierMagnitude | Magnitude, constraint: Any, shrinkwrap: Any
) -> tuple[Any, Shrinkwrap | None]:
    if not isinstance(shrinkwrap, Shrinkwrap):
        shrinkwrap = Sweep() if _checks.flag("shrinkwrap", shrinkwrap) else None
    if isinstance(magnitudes, Magnitude):
        if shrinkwrap:
            raise ValueError("shrinkwrap needs a Fourier pattern, not magnitudes through an op")
    elif constraint is None:
        constraint, shrinkwrap = Support(autocorrelation_support(magnitudes)), shrinkwrap or Sweep()
    if constraint is not None and not is_set(constraint):
        raise TypeError(
            "constraint must be a set such as Support or Sparse, or an object with project(x), "
            f"not {_checks.described(constraint)}"
        )
    if isinstance(constraint, Support) and not constraint.mask.any():
        raise ValueError("constraint has an empty mask")
    if shrinkwrap and not isinstance(constraint, Support):
        raise ValueError("shrinkwrap needs a Support as the constraint")
    return constraint, shrinkwrap


def _checked_goal(
    magnitudes: FourierMagnitude | Magnitude, constraint: Any, goal: Any, restart: Any
) -> tuple[float | None, int]:
    if goal is not None:
        goal = _checks.number("goal", goal, 0.0, 1.0, "()")
        if isinstance(magnitudes, Magnitude):
            raise ValueError("goal needs a Fourier pattern; with an op, a callback can end a start")
        if not isinstance(constraint, Support | Sparse):
            raise ValueError("goal needs a Support or a Sparse as the constraint")
    if restart is None:  # A few starts get trapped for good, and they would dominate the mean.
        restart = 0 if goal is None or isinstance(constraint, Support) else _STEPS
    if (restart := _checks.integer("restart", restart)) and goal is None:
        raise ValueError("restart needs a goal, to tell when to give up")
    return goal, restart


def _usual_steps(model: Model, given: Schedule | None, shrinkwrap: Shrinkwrap | None) -> int:
    if given:
        return given.period
    if not model.is_pattern:
        return _STEPS_WITH_OPERATOR
    return _STEPS_WITH_SHRINKWRAP if shrinkwrap else _STEPS


def _checked_steps(max_iter: Any, usual: int, goal: float | None) -> tuple[int, int]:
    """The most steps, and those after which default methods and shrinkwrap begin again."""
    if max_iter is None:
        max_iter = usual if goal is None else _STEPS_WITH_GOAL
    max_iter = _checks.integer("max_iter", max_iter, 1)
    return max_iter, max_iter if goal is None else min(max_iter, usual)


def _defaults(model: Model, constraint: Any, steps: int) -> tuple[Schedule, Schedule]:
    """For the search and for its close. On Fourier patterns, the automatic λ loses to these."""
    if model.is_pattern and isinstance(constraint, Support):
        return on_a_support(steps), near_a_solution(steps)
    if model.is_pattern and isinstance(constraint, Sparse) and len(model.shape) == 1:
        return on_a_line(steps), near_a_solution(steps)
    only = Schedule([(HIO(0.6) if model.is_pattern else TLambda("auto"), steps)])
    return only, only


def _may_be_coarse(model: Model, constraint: Any, x0: Array | None, *, has_method: bool) -> bool:
    """Whether the search may begin in single precision."""
    has_no_scale = constraint is None or type(constraint) in (Support, Sparse)
    if not (has_no_scale and model.fits_single):
        return False
    # A random start has no digits to lose. Whoever gives a method and a start may count on them.
    return x0 is None or not (model.is_pattern or has_method or model.misfit(x0) < _ROUGH)


def _one_at_a_time(callback: Callable[[Any], object]) -> Callable[[Any], object]:
    lock = threading.Lock()

    def locked(snapshot: Any) -> object:
        with lock:
            return callback(snapshot)

    return locked
