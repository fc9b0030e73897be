"""`solve_batch`: many runs of the iteration, on threads or on an executor."""

import math
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlambda import _checks
from tlambda._batches import Batch, Columns, finite_rows, lazy_rows, listed
from tlambda._blas import one_blas_thread
from tlambda._loop import verdict
from tlambda._loop.problem import Problem, starting_point
from tlambda._loop.rows import Rows, loaders
from tlambda._machine import require_memory
from tlambda._methods import DEFAULT_METHOD, Method, checked_method
from tlambda._result import BatchSolution, Result, Status
from tlambda._sets.by_row import Recipe, SetByRow
from tlambda._sets.maps import is_built_in
from tlambda._solver import Options, Solver, run_once
from tlambda._types import Array, DType, Shape

_FEWEST_ENTRIES, _ENTRIES_A_CHUNK = 1 << 14, 1 << 18  # Handing out a chunk takes a millisecond.
_TICKS = 100  # of a progress bar
_FIGURES = {"status": np.uint8, "iterations": np.int64, "change": float, "gap": float}
_FLAGS = ("feasible", "is_prox", "is_another_problem")


@dataclass(frozen=True)
class _ChunkSolver:
    """All that the chunks share. An operator with arguments by row is here as its `Recipe`."""

    operators: tuple[Any, Any]
    shape: Shape
    dtype: DType
    settings: tuple[Method, float, int]
    options: Options

    def __call__(
        self,
        count: int,
        x0: Array | None,
        by_row: list[dict[str, Array]],
        abandoned: threading.Event | None = None,
    ) -> Columns:
        starts = np.zeros((count, *self.shape), self.dtype)
        if x0 is not None:
            starts[...] = x0.reshape(starts.shape)

        def watch(_: int) -> None:
            if abandoned is not None and abandoned.is_set():
                raise CancelledError

        with one_blas_thread():
            columns = self._in_one_kernel(starts.copy(), by_row, abandoned) if count else None
            if columns is None:
                columns, is_left = self._blank(starts), np.ones(count, bool)
            else:  # A single run knows what to do about an exception, or an unforeseen prox map.
                is_left = columns["status"] == Status.OPERATOR_FAILED
                is_left |= columns.pop("has_drifted") & self.settings[0]._is_automatic
                columns |= {name: np.empty(count, object) for name in ("error", "history")}
            for row in np.flatnonzero(is_left).tolist():
                start = None if x0 is None else starts[row]
                self._solve_row(row, start, by_row, watch, columns)
        return columns

    def _sets(self, by_row: list[dict[str, Array]], row: int) -> list[Any]:
        pairs = zip(self.operators, by_row, strict=True)
        return [item.make(rows, row) if isinstance(item, Recipe) else item for item, rows in pairs]

    def _in_one_kernel(
        self, starts: Array, by_row: list[dict[str, Array]], abandoned: threading.Event | None
    ) -> Columns | None:
        """None where a row needs Python, which then costs some tens of microseconds a row."""
        (method, tau, warmup), options = self.settings, self.options
        if warmup or options.history or options.callback or not options.max_iter:
            return None
        try:
            outer, inner = self._sets(by_row, 0)
        except ValueError:
            return None
        problem = Problem(outer, inner, self.shape, self.dtype, tau)
        is_compiled = is_built_in(outer) and is_built_in(inner) and not method._is_scheduled
        if not is_compiled or problem.fused_frame() or not finite_rows(starts).all():
            return None
        step = problem.two_sets(None, private=True)
        if (loads := loaders(problem, step, by_row)) is None:
            return None
        rows = Rows(problem, step, problem.method_for(method), loads)
        return rows.solve(starts, options, abandoned)

    def _blank(self, starts: Array) -> Columns:
        count = len(starts)
        columns = {"x": np.full_like(starts, np.nan), "iterate": starts.copy()}
        columns |= {name: np.zeros(count, dtype) for name, dtype in _FIGURES.items()}
        columns |= {name: np.zeros(count, bool) for name in _FLAGS}
        columns["change"][:] = columns["gap"][:] = np.nan
        return columns | {name: np.empty(count, object) for name in ("error", "history")}

    def _solve_row(
        self,
        row: int,
        start: Array | None,
        by_row: list[dict[str, Array]],
        watch: Callable[[int], None],
        columns: Columns,
    ) -> None:
        fault = Status.INVALID_INPUT
        try:
            outer, inner = self._sets(by_row, row)
            start = None if start is None else _checks.array("x0", start)
            fault = Status.OPERATOR_FAILED
            result = run_once(outer, inner, start, self.settings, self.options, watch)
        except (CancelledError, MemoryError):
            raise
        except Exception as error:
            columns["status"][row], columns["error"][row] = (
                fault,
                f"{type(error).__name__}: {error}",
            )
        else:
            for name, value in _entries(result).items():
                columns[name][row] = value


def _entries(result: Result) -> dict[str, Any]:
    names = ("x", "iterate", "status", "iterations", "change", "history")
    return {name: getattr(result, name) for name in names} | {
        "gap": math.nan if result.gap is None else result.gap,
        "feasible": bool(result.feasible),
        "is_prox": result.feasible is None,
        "is_another_problem": result._caution is verdict.ANOTHER_PROBLEM,
    }


class _SolverBatch(Batch):
    def __init__(
        self,
        operators: dict[str, Any],
        x0: Any,
        settings: tuple[Method, float, int],
        options: Options,
        workers: int | None,
        executor: Any,
    ) -> None:
        self._by_row = [v if isinstance(v, SetByRow) else None for v in operators.values()]
        examples = {k: v.example if isinstance(v, SetByRow) else v for k, v in operators.items()}
        # Python code holds the GIL, and need not be safe to call from several threads.
        is_compiled = all(map(is_built_in, examples.values())) and options.callback is None
        is_serial = workers is None and executor is None and not is_compiled
        super().__init__(1 if is_serial else workers, executor)
        counts = {k: v.count for k, v in operators.items() if isinstance(v, SetByRow)}
        self._x0: Any = None
        example = None
        if x0 is not None:
            self._x0, dtype = lazy_rows("x0", x0)
            if not self._x0.shape:
                raise ValueError("x0 must have one start a row, but it is a single number")
            counts["x0"], example = len(self._x0), np.zeros(self._x0.shape[1:], dtype)
        self.total = _one_count(counts)
        try:
            _, shape, dtype = starting_point(examples, example)
        except ValueError as error:
            rows = "" if x0 is None else f" (x0 has shape {self._x0.shape}, with one start a row)"
            raise ValueError(f"{error}{rows}") from None
        self.shape = shape if example is None else example.shape
        size = math.prod(shape)
        require_memory(2 * self.total * size * dtype.itemsize, f"a batch of {self.total} problems")
        # What is wrong with every row, such as a function that does not compile, shows here.
        Problem(examples["outer"], examples["inner"], shape, dtype, settings[1]).new_step(None)
        self.most_rows, self._size = max(1, _ENTRIES_A_CHUNK // size), size
        if options.progress:
            self.most_rows = min(self.most_rows, math.ceil(self.total / _TICKS))
        outer, inner = (v.recipe if isinstance(v, SetByRow) else v for v in operators.values())
        quiet = options._replace(progress=False)
        self.solver = _ChunkSolver((outer, inner), shape, dtype, settings, quiet)

    @property
    def chunk_rows(self) -> int:
        worthwhile = min(_FEWEST_ENTRIES // self._size, math.ceil(self.total / self.workers))
        return max(super().chunk_rows, min(worthwhile, self.most_rows))

    def read(self, rows: range) -> tuple[Any, ...]:
        chosen = slice(rows.start, rows.stop)
        x0 = None if self._x0 is None else _checks.rectangular("x0", self._x0[chosen])
        return len(rows), x0, [item.read(chosen) if item else {} for item in self._by_row]

    def warn_about(self, columns: Columns, stacklevel: int) -> None:
        for status in (Status.INVALID_INPUT, Status.OPERATOR_FAILED):
            if (rows := np.flatnonzero(columns["status"] == status)).size:
                warnings.warn(
                    f"{rows.size} of {self.total} rows ({listed(rows)}) have status {status.name}. "
                    f"Row {rows[0]} raised {columns['error'][rows[0]]}",
                    stacklevel=stacklevel + 1,
                )
        if columns["is_another_problem"].any():
            warnings.warn(verdict.ANOTHER_PROBLEM, stacklevel=stacklevel + 1)


def _one_count(counts: dict[str, int]) -> int:
    if not counts:
        raise ValueError("x0 is needed, with one start a row, as no set has arguments by row")
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"the numbers of rows disagree: {listed}")
    return max(counts.values())


def solve_batch(
    outer: Any,
    inner: Any,
    x0: Any = None,
    *,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    method: Method = DEFAULT_METHOD,
    tau: float = 1.0,
    warmup: int = 0,
    atol: float = 0.0,
    rtol: float | None = None,
    max_iter: int = 1000,
    history: bool = False,
    callback: Callable[[Solver], object] | None = None,
) -> BatchSolution:
    """`solve` for every row of `x0`. Each row stops on its own, with the answer of a single run.

    A row with invalid data gets the status `INVALID_INPUT`, one on which an operator raises gets
    `OPERATOR_FAILED`, and the call warns once of each. The other rows are solved.

    Parameters
    ----------
    outer, inner
        As for `solve`. `ByRow(array)` in place of an argument of a set gives each row its own.
    x0
        Batch × the iterate's shape, read in chunks. Zeros by default, if a set has a `ByRow`.
    workers
        Threads to use: by default every core, or one if an operator is Python code or there is a
        callback. With an executor, how many tasks it runs at once, if it cannot tell.
    executor
        A Dask `Client` or a `concurrent.futures` executor to run the chunks on.
    progress
        Show a progress bar.
    method, tau, warmup, atol, rtol, max_iter, history, callback
        As for `solve`. A callback gets the `Solver` of one row, and stops that row alone.
    """
    options = Options.checked(atol, rtol, max_iter, history, callback, progress)
    tau, warmup = _checks.number("tau", tau, ends="()"), _checks.integer("warmup", warmup)
    settings = checked_method(method), tau, warmup
    batch = _SolverBatch({"outer": outer, "inner": inner}, x0, settings, options, workers, executor)
    columns = batch.collect(options.progress)
    batch.warn_about(columns, stacklevel=2)
    has_sets = not columns["is_prox"].any()
    return BatchSolution(
        **{name: columns[name].reshape(-1, *batch.shape) for name in ("x", "iterate")},
        **{name: columns[name] for name in ("status", "iterations", "change")},
        feasible=columns["feasible"] if has_sets else None,
        gap=columns["gap"] if has_sets else None,
        history=columns["history"].tolist() if options.history else None,
    )
