"""`recover_batch`: many problems, on threads or on an executor."""

import functools
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from tlambda import _checks
from tlambda import _executors as executors
from tlambda._machine import require_memory, worker_count
from tlambda._operators.base import Operator
from tlambda._operators.matrix import as_operator
from tlambda._optional import progress_bar
from tlambda._parallel import on_threads
from tlambda._recovery.answers import MOST_ROUNDS, SCALARS, Answers, Settings
from tlambda._recovery.batch_result import BatchResult
from tlambda._recovery.chunks import ChunkSolver
from tlambda._recovery.job import Job, working_bytes
from tlambda._result import Status
from tlambda._types import DType

# A chunk should dwarf the cost of handing it out, and still leave every worker several.
_SIGNAL_ENTRIES_A_CHUNK = 1 << 20
_CHUNKS_A_WORKER = 4
_ROWS_CHECKED_FOR_REALNESS = 8


class Batch:
    """Checked inputs. `b` is only ever read a chunk at a time."""

    def __init__(
        self, op: Any, b: Any, s: int, settings: Settings, workers: int | None, executor: Any
    ) -> None:
        if s is None:
            raise TypeError("s must be an integer for a batch; s=None is for recover alone")
        s = _checks.integer("s", s)
        slots = None if executor is None else executors.capacity(executor)
        self.workers = worker_count(slots if workers is None else workers)
        self._executor = executor
        self._ops = list(op) if _is_sequence_of_operators(op) else None
        if self._ops is None:
            first = as_operator(op)
            self._b, data_dtype = _checked_rows(b, first)
            self.dtype = settings.signal_dtype(first, data_dtype)
        else:
            first = as_operator(self._ops[0])
            self._b, data_dtype, self.dtype = _checked_pairs(self._ops, b, first, settings)
        self.total, self.shape = len(self._b), first.signal_shape
        self.s = min(s, math.prod(self.shape))
        self._first = first
        shared = first if self._ops is None else None
        self._solver = ChunkSolver(shared, settings, self.s, data_dtype, self.dtype, self.total)
        self._require_memory()

    def chunks(self) -> list[range]:
        most = max(1, _SIGNAL_ENTRIES_A_CHUNK // math.prod(self.shape))
        parts = 1 if self.workers == 1 else self.workers * _CHUNKS_A_WORKER
        size = max(1, min(most, math.ceil(self.total / parts)))
        return split(self.total, size)

    def _require_memory(self) -> None:
        local = min(self.workers, self.total) if self._executor is None else 0
        row_bytes = self.s * (8 + self.dtype.itemsize) + 2 * SCALARS.itemsize
        needed = self.total * row_bytes + local * working_bytes(self._first, self.s, self.dtype)
        require_memory(needed, f"a batch of {self.total} problems with s={self.s}")

    def solve(self, chunks: Iterable[range]) -> Iterator[tuple[range, Answers]]:
        """Yield each chunk with its answers, in the order in which they finish."""
        solver = self._solver
        if self._executor is not None:
            return executors.on_executor(self._executor, solver, self._read, chunks, self.workers)
        if solver.op is not None:  # Once, before the threads race to do it.
            job = Job(solver.op, solver.settings, solver.data_dtype, self.s)
            job.frame.expect(self.total, self.s)
        return on_threads(
            lambda rows, abandoned: solver(*self._read(rows), abandoned), chunks, self.workers
        )

    def _read(self, rows: range) -> tuple[Any, list[Any] | None]:
        part = self._b[rows.start : rows.stop]
        if self._ops is None:
            return _checks.rectangular("b", part), None
        return part, self._ops[rows.start : rows.stop]

    def warn_about(self, scalars: Any, stacklevel: int) -> None:
        """One warning for each kind of trouble that the rows had."""
        invalid = scalars["status"] == Status.INVALID_INPUT
        if invalid.any():
            rows = np.flatnonzero(invalid)
            listed = ", ".join(map(str, rows[:5])) + (", …" if rows.size > 5 else "")
            warnings.warn(
                f"b contains NaN or infinity in {rows.size} of {self.total} rows ({listed}), "
                "which have status INVALID_INPUT; the others were solved",
                stacklevel=stacklevel + 1,
            )
        if self.dtype.kind != "c":
            misfits = np.where(invalid | scalars["feasible"], 0.0, scalars["residual"])
            for row in np.argsort(-misfits)[:_ROWS_CHECKED_FOR_REALNESS].tolist():
                if not misfits[row] > 0:
                    return
                op = self._first if self._ops is None else as_operator(self._ops[row])
                data = _checks.array("b", self._b[row : row + 1][0])
                if op._warn_unless_real(data, stacklevel + 1):
                    return


def split(total: int, size: int) -> list[range]:
    return [range(first, min(first + size, total)) for first in range(0, total, size)]


def recover_batch(
    op: Any,
    b: Any,
    s: int,
    *,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    nonneg: bool = False,
    effort: str = "auto",
    noise: float | None = None,
    rtol: float | None = None,
    max_iter: int = MOST_ROUNDS,
) -> BatchResult:
    """`recover` for every row of `b`.

    A row with NaN or infinity gets the status `INVALID_INPUT` and the call one warning; the other
    rows are solved. No answer depends on its neighbours or on `workers`, beyond rounding.

    Parameters
    ----------
    op
        One operator for all rows, or a sequence with one for each. Signals have one shape.
    b
        Batch × m. It is read in chunks, so it may be a memory map or an HDF5 dataset. With a
        sequence of operators it may be a list of vectors of different lengths.
    workers
        Threads to use; every core by default. With an executor, how many tasks it runs at once,
        if it cannot tell.
    executor
        A Dask `Client` or a `concurrent.futures` executor to run the chunks on.
    progress
        Show a progress bar.
    s, nonneg, effort, noise, rtol, max_iter
        As in `recover`, but `s` must be given.
    """
    settings = Settings.checked(nonneg, effort, noise, rtol, max_iter)
    progress = _checks.flag("progress", progress)
    batch = Batch(op, b, s, settings, workers, executor)
    answers = Answers.unsolved(batch.total, batch.s, batch.dtype, Status.STOPPED)
    with progress_bar(progress, batch.total, "problem") as tick:
        for rows, found in batch.solve(batch.chunks()):
            answers[rows.start : rows.stop] = found
            tick(len(rows))
    batch.warn_about(answers.scalars, stacklevel=2)
    return BatchResult._from_scalars(answers.indices, answers.values, batch.shape, answers.scalars)


def _is_sequence_of_operators(op: Any) -> bool:
    if isinstance(op, list | tuple):
        if not op:
            raise ValueError("op is an empty sequence")
        return isinstance(op[0], Operator) or len(np.shape(op[0])) == 2
    return isinstance(op, np.ndarray) and op.ndim == 3


def _checked_rows(b: Any, op: Operator) -> tuple[Any, DType]:
    sliceable = isinstance(getattr(b, "dtype", None), np.dtype) and not hasattr(b, "tocsr")
    rows = b if sliceable else _checks.rectangular("b", b)
    dtype = _checks.working_dtype("b", rows.dtype)
    if len(rows.shape) != 2 or rows.shape[1] != op.n_measurements:
        raise ValueError(
            f"b has shape {rows.shape}, but a batch for this operator has one problem a row: "
            f"shape (batch, {op.n_measurements})"
        )
    return rows, dtype


def _checked_pairs(
    ops: list[Any], b: Any, first: Operator, settings: Settings
) -> tuple[Any, DType, DType]:
    if not hasattr(b, "__len__") or len(b) != len(ops):
        raise ValueError(f"b must have one vector for each of the {len(ops)} operators in op")
    data_dtypes, examples = set(), {}
    for row, given in enumerate(ops):
        op, data = as_operator(given), _checks.rectangular(f"b[{row}]", b[row])
        if op.signal_shape != first.signal_shape:
            raise ValueError(
                f"op[{row}] has signals of shape {op.signal_shape}, "
                f"but op[0] of shape {first.signal_shape}"
            )
        if data.shape != (op.n_measurements,):
            raise ValueError(
                f"b[{row}] has shape {data.shape}, but op[{row}] takes "
                f"{op.n_measurements} measurements"
            )
        data_dtypes.add(_checks.working_dtype(f"b[{row}]", data.dtype))
        examples[op._dtype, op.real] = op
    if len({dtype.char.lower() for dtype in data_dtypes}) > 1:
        raise TypeError("b mixes single and double precision; cast its vectors to one of them")
    data_dtype = functools.reduce(np.promote_types, data_dtypes)
    dtypes = [settings.signal_dtype(op, data_dtype) for op in examples.values()]
    return b, data_dtype, functools.reduce(np.promote_types, dtypes)
