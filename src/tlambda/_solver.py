"""`Solver` and `solve`: the iteration, step for step."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks
from tlambda._loop import verdict
from tlambda._loop.loop import ENDLESS, NO_HISTORY, Loop, legs
from tlambda._loop.problem import Problem, starting_point
from tlambda._methods import DEFAULT_METHOD, DouglasRachford, Method, TLambda, checked_method
from tlambda._operators.frame import InnerSolveError
from tlambda._optional import progress_bar
from tlambda._result import History, Result, Status
from tlambda._sets.affine import Affine
from tlambda._sets.maps import Kind, is_set
from tlambda._types import Array

_PICKLE_VERSION = 1


class Options(NamedTuple):
    """Those of a run."""

    atol: float
    rtol: float | None
    max_iter: int
    history: bool
    callback: Callable[["Solver"], object] | None
    progress: bool

    @classmethod
    def checked(cls, *given: Any) -> "Options":
        atol, rtol, max_iter, history, callback, progress = given
        if callback is not None and not callable(callback):
            raise TypeError(
                f"callback must be a function of the solver, not {_checks.described(callback)}"
            )
        return cls(
            _checks.number("atol", atol),
            None if rtol is None else _checks.number("rtol", rtol),
            min(_checks.integer("max_iter", max_iter), ENDLESS // 2),
            _checks.flag("history", history),
            callback,
            _checks.flag("progress", progress),
        )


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
        start, shape, dtype = starting_point({"outer": outer, "inner": inner}, x0)
        self._given_shape = shape if x0 is None else np.shape(x0)
        self._problem = Problem(outer, inner, shape, dtype, _checks.number("tau", tau, ends="()"))
        method, warmup = checked_method(method), _checks.integer("warmup", warmup)
        self._loop = Loop(self._problem.new_step(start), DouglasRachford() if warmup else method)
        self._method = method
        self._held_answer: Array | None = None  # `x`, until the loop's step has taken one
        self._step_born = -warmup
        if warmup:
            self.step(warmup)
            run = self._loop.run
            run.steps, run.change, run.longest_change = 0, math.nan, 0.0
        if warmup or method._is_automatic:
            self.method = method

    outer = property(lambda self: self._problem.outer, doc="T₁ (read-only).")
    inner = property(lambda self: self._problem.inner, doc="T₂ (read-only).")
    tau = property(lambda self: self._problem.tau, doc="The step size for prox maps (read-only).")

    @property
    def method(self) -> Method:
        """The method of the next step. Set it to go on with another."""
        return self._method

    @method.setter
    def method(self, method: Method) -> None:
        self._method = checked_method(method)
        if method._is_automatic:
            self._problem.probe(self._loop.step)
        self._use_method()

    def _use_method(self) -> None:
        self._loop.use(self._problem.method_for(self._method))

    @property
    def iterations(self) -> int:
        """Steps taken so far, without the warm-up."""
        return self._loop.run.steps

    @property
    def change(self) -> float:
        """‖x⁺ − x‖ of the last step; NaN before the first."""
        return self._loop.run.change

    @property
    def iterate(self) -> Array:
        """A copy of the current iterate."""
        return self._loop.step.iterate().reshape(self._given_shape)

    @property
    def x(self) -> Array:
        """A copy of the answer so far: the last a, or T₁ of the start before any step."""
        if self.iterations > self._step_born:
            answer = self._loop.step.answer()
        elif self._held_answer is not None:
            answer = self._held_answer.copy()
        else:
            answer = self._problem.apply_outer(self._loop.step.iterate())
        return answer.reshape(self._given_shape)

    def step(self, n: int = 1) -> float:
        """Take `n` steps, or fewer if the iterate turns non-finite. Returns the last change."""
        for count in legs(_checks.integer("n", n)):
            if (status := self._loop.take(count)) == Status.INNER_SOLVE_FAILED:
                raise InnerSolveError(status.message)
            if status != Status.MAX_ITER:
                break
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
        options = Options.checked(atol, rtol, max_iter, history, callback, progress)
        return _with_warning(self._run(options))

    def _run(self, options: Options, tick: Callable[[int], object] | None = None) -> Result:
        """`tick` hears of the steps taken, every few hundredths of a second."""
        if options.progress:
            with progress_bar(True, options.max_iter, "step") as tick:
                return self._run(options._replace(progress=False), tick)
        run, tables = self._loop.run, [NO_HISTORY]
        run.last_step = self.iterations + options.max_iter
        try:
            result = self._judged(self._iterate(options, tables, tick), options)
            if self._loop.rule is not None and self._problem.kind == Kind.PROX:
                self._use_method()  # An operator has only now shown itself as a prox map.
                if result.status == Status.CONVERGED:
                    result = self._judged(self._iterate(options, tables, tick), options)
        finally:
            run.last_step = ENDLESS
        if options.history:
            change, gap, lam = np.concatenate(tables).T.copy()
            has_lam = isinstance(self._method, TLambda)
            result.history = History(
                change, gap if self._has_gap else None, lam if has_lam else None
            )
        return result

    @property
    def _has_gap(self) -> bool:
        return is_set(self.outer) and is_set(self.inner)

    def _iterate(
        self, options: Options, tables: list[Array], tick: Callable[[int], object] | None
    ) -> Status:
        loop, callback, table = self._loop, options.callback, NO_HISTORY
        for count in legs(loop.run.last_step - self.iterations, 1 if callback else ENDLESS):
            if options.history:
                table, hook = np.empty((count, 3)), self._has_gap and loop.step.gap_hook()
                loop.run.measure_gap = hook.handle if hook else 0
            before = self.iterations
            rtol = self._problem.least_rtol if options.rtol is None else options.rtol
            status = loop.take(count, options.atol, rtol, table)
            if status == Status.INNER_SOLVE_FAILED:
                table[self.iterations - before - 1 :, 1] = np.nan
            if options.history:
                tables.append(table[: self.iterations - before])
            if tick:
                tick(self.iterations - before)
            if callback and self.iterations > before and _asks_to_stop(callback(self)):
                return Status.STOPPED if status == Status.MAX_ITER else status
            if status != Status.MAX_ITER:
                return status
        return Status.MAX_ITER

    def _judged(self, status: Status, options: Options) -> Result:
        problem, step, steps = self._problem, self._loop.step, self.iterations
        try:
            x = self.x
        except InnerSolveError:
            x, status = np.full(self._given_shape, np.nan, problem.dtype), Status.INNER_SOLVE_FAILED
        # A step that rescales can converge to an answer that the dtype cannot hold.
        if step.rescales and status != Status.INNER_SOLVE_FAILED and not np.isfinite(x).all():
            status = Status.NON_FINITE
        result = Result(
            x=x,
            iterate=self.iterate,
            status=status,
            iterations=steps,
            change=self.change,
            gap=math.nan,
            feasible=False,
        )
        if steps == self._step_born:
            step = problem.two_sets(result.iterate, x)
        problem.judge(result, step, self._loop, options.atol, options.rtol or 0.0)
        return result

    def set_measurements(self, b: ArrayLike) -> None:
        """Replace the data of the one `Affine` set, keeping the plans and the iterate."""
        old = self._problem
        outside, inside = isinstance(old.outer, Affine), isinstance(old.inner, Affine)
        if outside == inside:
            raise TypeError("set_measurements needs exactly one of outer and inner to be Affine")
        fresh = (old.outer if outside else old.inner)._with_measurements(b)
        if fresh._widened(old.dtype) != old.dtype:
            raise TypeError(
                f"b needs dtype {fresh._data_dtype}, but this solver works in {old.dtype}"
            )
        sets = (fresh, old.inner) if outside else (old.outer, fresh)
        answer, problem = self.x, Problem(*sets, old.shape, old.dtype, old.tau)
        self._loop.step = problem.new_step(self._loop.step.iterate())
        self._problem, self._held_answer, self._step_born = problem, answer, self.iterations
        self._loop.use(self._loop.method)
        self._loop.run.size = 0  # The new data may be in other units.

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": _PICKLE_VERSION,
            "arguments": (self.outer, self.inner, self.iterate),
            "options": {"method": self._method, "tau": self.tau},
            "progress": (self.iterations, self.change, self.x),
            "engine": self._loop.step.snapshot(),
            "loop": self._loop.snapshot() | {"kind": int(self._problem.kind)},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("this Solver was pickled by a newer tlambda; upgrade to load it")
        Solver.__init__(self, *state["arguments"], tau=state["options"]["tau"])
        loop, self._method = self._loop, state["options"]["method"]
        loop.run.steps, loop.run.change, self._held_answer = state["progress"]
        self._step_born, is_same = self.iterations, loop.step.restore(state["engine"])
        saved = state.get("loop")  # Releases before 0.3 have none.
        self._problem.kind = Kind(saved["kind"]) if saved else self._problem.kind
        self._use_method()
        if saved and is_same:
            loop.restore(saved)

    def __repr__(self) -> str:
        return (
            f"Solver({self.outer!r}, {self.inner!r}, method={self._method!r}, "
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
        with parameter (1 − λ)τ, and there is a warning.
    x0
        The start; zero by default, if a set fixes the shape.
    method
        `TLambda`, `RAAR`, `RRR`, `HIO`, `GAP`, `DouglasRachford` or `AlternatingProjections`.
        ``TLambda("auto")`` chooses its own λ, and suits most problems.
    tau
        The step size for prox maps.
    warmup
        Douglas-Rachford steps to take first. They are not counted.
    atol, rtol
        Stop when ‖x⁺ − x‖ < atol + rtol·‖x⁺‖. `rtol` defaults to 1e-12 in double precision and
        2e-6 in single. If both are zero, all `max_iter` steps run. ‖x⁺‖ counts only up to ten times
        the answer's norm or the longest step, so that an iterate that runs away does not pass.
    history
        Record the change, the gap and λ of every step. The gap costs up to another step.
    callback
        Called with the `Solver` after every step; returning True stops the run.
    progress
        Show a progress bar.

    References
    ----------
    N. H. Thao, "A convergent relaxation of the Douglas-Rachford algorithm".
    """
    options = Options.checked(atol, rtol, max_iter, history, callback, progress)
    return _with_warning(run_once(outer, inner, x0, (method, tau, warmup), options))


def run_once(
    outer: Any,
    inner: Any,
    x0: ArrayLike | None,
    settings: tuple[Method, float, int],
    options: Options,
    tick: Callable[[int], object] | None = None,
) -> Result:
    """`solve` without its warning. `settings` are the method, tau and the warm-up."""
    try:
        solver = Solver(outer, inner, x0, method=settings[0], tau=settings[1], warmup=settings[2])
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
            history=History(np.empty(0), np.empty(0)) if options.history else None,
            feasible=False,
        )
    return solver._run(options, tick)


def _with_warning(result: Result) -> Result:
    if result._caution is verdict.ANOTHER_PROBLEM:
        warnings.warn(result._caution, stacklevel=3)
    return result


def _asks_to_stop(reply: object) -> bool:
    # Not truthiness: a one-line callback may pass on whatever its last call returned.
    return isinstance(reply, bool | np.bool_) and bool(reply)
