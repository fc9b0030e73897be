"""`Solver` and `solve`: the iteration, step for step."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks
from tlambda._driver import Run
from tlambda._engines import make_engine
from tlambda._engines.foreign import bind, check_operator, is_set
from tlambda._methods import DEFAULT_METHOD, DouglasRachford, Method, checked_method
from tlambda._operators.frame import InnerSolveError
from tlambda._optional import progress_bar
from tlambda._result import History, Result, Status
from tlambda._sets.affine import Affine
from tlambda._sets.base import Set
from tlambda._types import Array, DType, Shape, default_rtol

_PICKLE_VERSION = 1


class Solver:
    """An iteration under the caller's control. The arguments are those of `solve`.

    It can be pickled if its operators and its method can, and then goes on as it would have.
    One thread at a time may use it.
    """

    def __init__(
        self,
        outer: Any,
        inner: Any,
        x0: ArrayLike | None = None,
        *,
        method: Method = DEFAULT_METHOD,
        tau: float = 1.0,
        warmup: int = 0,
    ) -> None:
        operators = {"outer": outer, "inner": inner}
        start, self._shape, self._dtype = starting_point(operators, x0)
        self._given_shape = self._shape if x0 is None else np.shape(x0)
        self._outer, self._inner = outer, inner
        self._tau = _checks.number("tau", tau, ends="()")
        method, warmup = checked_method(method), _checks.integer("warmup", warmup)
        self._held_answer: Array | None = None  # `x`, until the current engine has taken a step
        self._run = Run(self._new_engine(inner, start), method)
        self._engine_born = -warmup
        _raise_if_failed(Run(self._run.engine, DouglasRachford()).drive(warmup))

    def _new_engine(self, inner: Any, start: Array | None) -> Any:
        return make_engine(self._outer, inner, start, self._shape, self._dtype, self._tau)

    @property
    def iterations(self) -> int:
        """Steps taken so far, without the warm-up."""
        return self._run.iterations

    @property
    def change(self) -> float:
        """‖x⁺ − x‖ of the last step; NaN before the first."""
        return self._run.change

    @property
    def iterate(self) -> Array:
        """A copy of the current iterate."""
        return self._run.engine.iterate().reshape(self._given_shape)

    @property
    def x(self) -> Array:
        """A copy of the answer so far: the last a, or T₁ of the start before any step."""
        if self.iterations > self._engine_born:
            answer = self._run.engine.answer()
        elif self._held_answer is not None:
            answer = self._held_answer.copy()
        else:
            answer = np.empty(self._shape, self._dtype)
            outer = bind("outer", self._outer, self._shape, self._dtype, self._tau)
            outer(self._run.engine.iterate(), answer)
        return answer.reshape(self._given_shape)

    def step(self, n: int = 1) -> float:
        """Take `n` steps, or fewer if the iterate turns non-finite. Returns the last change."""
        _raise_if_failed(self._run.drive(_checks.integer("n", n)))
        return self.change

    def run(
        self,
        *,
        atol: float = 0.0,
        rtol: float | None = None,
        max_iter: int = 1000,
        history: bool = False,
        callback: Callable[["Solver"], object] | None = None,
        progress: bool = False,
    ) -> Result:
        """Go on for up to `max_iter` more steps, as `solve` would."""
        atol, rtol, max_iter = _checked_options(atol, rtol, max_iter, history, callback, progress)
        has_gap = is_set(self._outer) and is_set(self._inner)
        changes: list[float] = []
        gaps: list[float] = []

        with progress_bar(progress, max_iter, "step") as tick:

            def after_step() -> Status | None:
                if history:
                    if has_gap:
                        gaps.append(self._run.engine.gap())
                    changes.append(self.change)
                tick(1)
                return Status.STOPPED if callback and _asks_to_stop(callback(self)) else None

            watched = history or progress or callback
            tolerance = self._default_rtol() if rtol is None else rtol
            status = self._run.drive(max_iter, atol, tolerance, after_step if watched else None)

        gap = math.nan if has_gap else None
        if has_gap and status != Status.INNER_SOLVE_FAILED:
            with contextlib.suppress(InnerSolveError):
                gap = self._run.engine.gap()
        try:
            x = self.x
        except InnerSolveError:
            x, status = np.full(self._given_shape, np.nan, self._dtype), Status.INNER_SOLVE_FAILED
        # An engine that rescales can converge to an answer that the dtype cannot hold.
        if status != Status.INNER_SOLVE_FAILED and not np.isfinite(x).all():
            status = Status.NON_FINITE
        return Result(
            x=x,
            iterate=self.iterate,
            status=status,
            iterations=self.iterations,
            change=self.change,
            gap=gap,
            history=History(np.array(changes), np.array(gaps) if has_gap else None)
            if history
            else None,
        )

    def _default_rtol(self) -> float:
        ops = [item._op for item in (self._outer, self._inner) if isinstance(item, Affine)]
        return max(map(default_rtol, [self._dtype, *(op._precision(self._dtype) for op in ops)]))

    def set_measurements(self, b: ArrayLike) -> None:
        """Replace the data of the one `Affine` set, keeping the plans and the iterate."""
        outside, inside = isinstance(self._outer, Affine), isinstance(self._inner, Affine)
        if outside == inside:
            raise TypeError("set_measurements needs exactly one of outer and inner to be Affine")
        fresh = Affine((self._outer if outside else self._inner)._op, b)
        if fresh._widened(self._dtype) != self._dtype:
            raise TypeError(
                f"b needs dtype {fresh._data_dtype}, but this solver works in {self._dtype}"
            )
        answer, start = self.x, self._run.engine.iterate()
        outer, inner = (fresh, self._inner) if outside else (self._outer, fresh)
        self._run.engine = make_engine(outer, inner, start, self._shape, self._dtype, self._tau)
        self._outer, self._inner = outer, inner
        self._held_answer, self._engine_born = answer, self.iterations

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": _PICKLE_VERSION,
            "arguments": (self._outer, self._inner, self.iterate),
            "options": {"method": self._run.method, "tau": self._tau},
            "progress": (self.iterations, self.change, self.x),
            "engine": self._run.engine.snapshot(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("this Solver was pickled by a newer tlambda; upgrade to load it")
        Solver.__init__(self, *state["arguments"], **state["options"])
        self._run.iterations, self._run.change, self._held_answer = state["progress"]
        self._engine_born = self.iterations
        self._run.engine.restore(state["engine"])

    def __repr__(self) -> str:
        return (
            f"Solver({self._outer!r}, {self._inner!r}, method={self._run.method!r}, "
            f"at step {self.iterations})"
        )


def solve(
    outer: Any,
    inner: Any,
    x0: ArrayLike | None = None,
    *,
    method: Method = DEFAULT_METHOD,
    tau: float = 1.0,
    warmup: int = 0,
    atol: float = 0.0,
    rtol: float | None = None,
    max_iter: int = 1000,
    history: bool = False,
    callback: Callable[[Solver], object] | None = None,
    progress: bool = False,
) -> Result:
    """Iterate y = T₂x, a = T₁((1 + λ)y − λx), x⁺ = a − λ(y − x), or another method's formula.

    Parameters
    ----------
    outer, inner
        T₁ and T₂: sets, objects with ``prox(x, tau)``, or functions of x. With prox maps of convex
        f₁ and f₂, only λ = 1 minimises f₁ + f₂; below that, f₂ is replaced by its Moreau envelope
        with parameter (1 − λ)τ.
    x0
        The start; zero by default, if a set fixes the shape.
    method
        `TLambda`, `RAAR`, `RRR`, `HIO`, `DouglasRachford` or `AlternatingProjections`.
    tau
        The step size for prox maps.
    warmup
        Douglas-Rachford steps to take first. They are not counted.
    atol, rtol
        Stop when ‖x⁺ − x‖ < atol + rtol·‖x⁺‖. `rtol` defaults to 1e-12 in double precision and
        2e-6 in single. If both are zero, all `max_iter` steps run.
    history
        Record the change and the gap after every step. The gap costs up to another step.
    callback
        Called with the `Solver` after every step; returning True stops the run.
    progress
        Show a progress bar.

    References
    ----------
    N. H. Thao, "A convergent relaxation of the Douglas-Rachford algorithm".
    """
    _checked_options(atol, rtol, max_iter, history, callback, progress)
    try:
        solver = Solver(outer, inner, x0, method=method, tau=tau, warmup=warmup)
    except InnerSolveError:
        start, shape, dtype = starting_point({"outer": outer, "inner": inner}, x0)
        start = np.zeros(shape, dtype) if start is None else start.reshape(np.shape(x0)).copy()  # type: ignore[arg-type]
        return Result(
            x=np.full_like(start, np.nan),
            iterate=start,
            status=Status.INNER_SOLVE_FAILED,
            iterations=0,
            change=math.nan,
            gap=math.nan,
            history=History(np.empty(0), np.empty(0)) if history else None,
        )
    return solver.run(
        atol=atol,
        rtol=rtol,
        max_iter=max_iter,
        history=history,
        callback=callback,
        progress=progress,
    )


def starting_point(
    operators: dict[str, Any], x0: ArrayLike | None
) -> tuple[Array | None, Shape, DType]:
    """Check the operators; return the start (None for zero) and the iterate's shape and dtype."""
    for name, operator in operators.items():
        check_operator(name, operator)
    sets = {name: item for name, item in operators.items() if isinstance(item, Set)}
    shapes = {name: item._shape for name, item in sets.items() if item._shape is not None}
    if len(set(shapes.values())) > 1:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(f"the shapes of the sets disagree: {listed}")
    shape = next(iter(shapes.values()), None)
    if x0 is None:
        if shape is None:
            hints = [item._default_shape for item in sets.values() if item._default_shape]
            shape = max(hints, key=lambda hint: (math.prod(hint), len(hint)), default=None)
        if shape is None:
            raise ValueError("x0 is needed, because no set fixes the shape of the iterate")
        start = None
        measured = any(item._data_dtype is not None for item in sets.values())
        dtype: DType = np.dtype(np.float32 if measured else np.float64)
    else:
        start = _checks.array("x0", x0)
        if start.size == 0:
            raise ValueError("x0 is empty")
        shape, dtype = start.shape if shape is None else shape, start.dtype
        _checks.fits("x0", start.shape, shape, next(iter(shapes), "the iterate"))
    for name, item in sets.items():
        dtype = item._widened(dtype)
        item._native_shape(f"the iterate for {name}", shape)
    return None if start is None else start.astype(dtype, copy=False).reshape(shape), shape, dtype


def _checked_options(
    atol: float, rtol: float | None, max_iter: int, history: bool, callback: object, progress: bool
) -> tuple[float, float | None, int]:
    _checks.flag("history", history)
    _checks.flag("progress", progress)
    if callback is not None and not callable(callback):
        raise TypeError(
            f"callback must be a function of the solver, not {_checks.described(callback)}"
        )
    return (
        _checks.number("atol", atol),
        None if rtol is None else _checks.number("rtol", rtol),
        _checks.integer("max_iter", max_iter),
    )


def _asks_to_stop(reply: object) -> bool:
    # Not truthiness: a one-line callback may pass on whatever its last call returned.
    return isinstance(reply, bool | np.bool_) and bool(reply)


def _raise_if_failed(status: Status) -> None:
    if status == Status.INNER_SOLVE_FAILED:
        raise InnerSolveError(status.message)
