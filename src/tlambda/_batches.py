"""The one way of a batch: read in chunks, solved on threads or an executor, and gathered."""

import math
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from tlambda import _checks, _executors
from tlambda._machine import worker_count
from tlambda._operators.base import Operator
from tlambda._optional import progress_bar
from tlambda._parallel import on_threads
from tlambda._result import Status
from tlambda._types import Array, DType

# Arrays by name, with one problem a row. "status" is always among them.
Columns: TypeAlias = dict[str, Array]

_CHUNKS_A_WORKER = 4


class Batch(ABC):
    """Checked inputs. A subclass sets the three attributes, and says how to read a chunk."""

    total: int
    most_rows: int  # of a chunk: enough to dwarf the cost of handing it out
    # Takes what `read` gives, and on threads `abandoned=`, an event. Picklable, and sent once.
    solver: Callable[..., Columns]

    def __init__(self, workers: int | None, executor: Any) -> None:
        slots = None if executor is None else _executors.capacity(executor)
        self.workers = worker_count(slots if workers is None else workers)
        self.executor = executor

    @abstractmethod
    def read(self, rows: range) -> tuple[Any, ...]:
        """The solver's arguments for these rows."""

    def prepare(self) -> None:  # noqa: B027
        """Build once what this process's threads would otherwise race to build."""

    def finish(self, columns: Columns) -> Columns:
        """The result, from the gathered chunks."""
        return columns

    @property
    def chunk_rows(self) -> int:
        parts = 1 if self.workers == 1 else self.workers * _CHUNKS_A_WORKER
        return max(1, min(self.most_rows, math.ceil(self.total / parts)))

    def solve(self, chunks: Iterable[range]) -> Iterator[tuple[range, Columns]]:
        """Yield each chunk with its answers, in the order in which they finish."""
        if self.executor is not None:
            return _executors.on_executor(
                self.executor, self.solver, self.read, chunks, self.workers
            )

        def work(rows: range, abandoned: threading.Event) -> Columns:
            return self.solver(*self.read(rows), abandoned=abandoned)

        self.prepare()
        return on_threads(work, chunks, self.workers)

    def collect(self, progress: bool) -> Columns:
        """Solve every row. An empty batch is one empty chunk, which gives the columns' shapes."""
        gathered = Gathered(self.total)
        with progress_bar(progress, self.total, "problem") as tick:
            for rows, columns in self.solve(gathered.pending(self.chunk_rows) or [range(0)]):
                gathered.keep(rows, columns)
                tick(len(rows))
        return self.finish(gathered.columns)

    def warn_about(self, columns: Columns, stacklevel: int) -> None:
        """One warning for each kind of trouble that the rows had."""
        if (rows := np.flatnonzero(columns["status"] == Status.INVALID_INPUT)).size:
            warnings.warn(
                f"b contains NaN or infinity in {rows.size} of {self.total} rows "
                f"({listed(rows)}), which have status INVALID_INPUT"
                + ("; the others were solved" if rows.size < self.total else ""),
                stacklevel=stacklevel + 1,
            )


class Gathered:
    """The chunks so far. Where their widths differ, the narrow ones are padded with zeros.

    A column that some chunks lack, as those of an earlier release may, is NaN there, or else zero.
    """

    def __init__(self, total: int) -> None:
        self.columns: Columns = {}
        self.done = np.zeros(total, bool)

    def keep(self, rows: range, columns: Columns) -> None:
        for name, part in columns.items():
            whole = self.columns.get(name)
            if whole is None and len(rows) == self.done.size:
                self.columns[name] = np.require(part, requirements=["C", "W"])
                continue
            if whole is None:
                whole = np.zeros((self.done.size, *part.shape[1:]), part.dtype)
                _mark_unknown(whole, self.done)
            elif part.ndim == 2 and part.shape[1] > whole.shape[1]:
                whole = np.pad(whole, ((0, 0), (0, part.shape[1] - whole.shape[1])))
            whole[(slice(rows.start, rows.stop), *map(slice, part.shape[1:]))] = part
            self.columns[name] = whole
        for name in self.columns.keys() - columns.keys():
            _mark_unknown(self.columns[name], slice(rows.start, rows.stop))
        self.done[rows.start : rows.stop] = True

    def pending(self, most_rows: int) -> list[range]:
        """The rows that are not done, in chunks."""
        edges = np.flatnonzero(np.diff(self.done, prepend=True, append=True)).tolist()
        return [
            range(first, min(first + most_rows, stop))
            for start, stop in zip(edges[::2], edges[1::2], strict=True)
            for first in range(start, stop, most_rows)
        ]


def _mark_unknown(column: Array, rows: Any) -> None:
    if column.dtype.kind in "fc":
        column[rows] = np.nan


def listed(rows: Array) -> str:
    return ", ".join(map(str, rows[:5])) + (", …" if rows.size > 5 else "")


def is_sequence_of_operators(op: Any) -> bool:
    """Whether each row brings its own."""
    if isinstance(op, Sequence):
        if not op:
            raise ValueError("op is an empty sequence")
        return isinstance(op[0], Operator) or len(np.shape(op[0])) == 2
    return isinstance(op, np.ndarray) and op.ndim == 3


def lazy_rows(name: str, b: Any) -> tuple[Any, DType]:
    """`b` as something to slice, unread if it is a memory map or a dataset; and its dtype."""
    sliceable = isinstance(getattr(b, "dtype", None), np.dtype) and not hasattr(b, "tocsr")
    rows = b if sliceable else _checks.rectangular(name, b)
    return rows, _checks.working_dtype(name, rows.dtype)


def finite_rows(b: Array) -> Array:
    """Which problems can be solved; the others get `Status.INVALID_INPUT`."""
    return np.asarray(np.isfinite(b).all(axis=tuple(range(1, b.ndim))))
