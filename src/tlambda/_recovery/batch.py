"""`recover_batch`: many problems, on threads or on an executor."""

import contextlib
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks
from tlambda._batches import Batch, Columns, Gathered, is_sequence_of_operators, lazy_rows
from tlambda._blas import one_blas_thread
from tlambda._machine import require_memory
from tlambda._operators.base import Operator
from tlambda._operators.dictionary import Dictionary
from tlambda._operators.fourier import PartialFourier
from tlambda._operators.matrix import as_operator
from tlambda._recovery import cautions, guess
from tlambda._recovery.batch_result import BatchResult
from tlambda._recovery.job import Job, filled, working_bytes
from tlambda._recovery.settings import MOST_ROUNDS, Demands, Settings
from tlambda._types import Array, DType
from tlambda.kernels._rows import refill
from tlambda.kernels._watch import this_thread

_SIGNAL_ENTRIES_A_CHUNK, _SAMPLES_A_CHUNK = 1 << 20, 1 << 20
_SHORT_SIGNAL = 1 << 10  # Below this, a row's cost falls faster than its size.
_ROWS_CHECKED_FOR_REALNESS = 8
_FIGURES = ("status", "feasible", "iterations", "residual", "change")
_FIGURE_BYTES = 100  # of a row
_MOST_BYTES_KEPT = 32 << 20  # of data, that a result may hold until its gaps are asked for


@dataclass(frozen=True)
class _ChunkSolver:
    """All that the chunks of a batch share. `op` is None if each row brings its own."""

    op: Operator | None
    settings: Settings
    data_dtype: DType
    signal_dtype: DType
    total: int
    needs_gaps: bool  # If not, those that would take more work are NaN.

    def __call__(self, b: Any, demands: Demands, ops: Any, abandoned: Any = None) -> Columns:
        this_thread.abandoned = abandoned
        is_fourier = all(isinstance(op, PartialFourier) for op in ops or [self.op])
        with contextlib.nullcontext() if is_fourier else one_blas_thread():
            if (op := self.op) is not None:
                dictionary = Job.kept_by(op, self.settings, self.data_dtype).dictionary
                dictionary.expect(self.total)
                if dictionary.has_atoms or len(b) == 0:  # A failed inner solve ends only its row.
                    return self._solve(op, b, demands)
            gathered = Gathered(len(b))
            for row in range(len(b)):
                if ops is not None and (row == 0 or ops[row] is not ops[row - 1]):
                    op = _without_lasting_tables(ops[row])
                one = np.asarray(b[row])[None], demands.among(slice(row, row + 1))
                gathered.keep(range(row, row + 1), self._solve(op, *one))
            return gathered.columns

    def _solve(self, op: Any, b: Array, demands: Demands) -> Columns:
        job = Job.kept_by(op, self.settings, self.data_dtype)
        indices, values, states = found = job.solve(b, demands)
        columns = {name: states[name].copy() for name in _FIGURES}
        columns |= {"indices": indices, "values": values.astype(self.signal_dtype, copy=False)}
        gaps = states["distance"].copy()
        columns["gap"] = filled(gaps, op, b, indices, values) if self.needs_gaps else gaps
        reasons = cautions.ambiguities(job.dictionary, self.settings.nonneg, demands.s, found)
        return columns | {"ambiguity": np.zeros(len(b), np.uint8) if reasons is None else reasons}


def _without_lasting_tables(given: Any) -> Operator:
    """Tables left on each of many Fourier operators would take batch × n memory."""
    op = as_operator(given)
    return op._bare() if isinstance(op, PartialFourier) and not op._dictionaries else op


class RecoveryBatch(Batch):
    """Checked inputs. `b` is only ever read a chunk at a time."""

    def __init__(
        self,
        op: Any,
        b: Any,
        settings: Settings,
        workers: int | None,
        executor: Any,
        x0: Any = None,
        needs_gaps: bool = False,
        **demands: Any,
    ) -> None:
        super().__init__(workers, executor)
        self._ops = list(op) if is_sequence_of_operators(op) else None
        if self._ops is None:
            first = as_operator(op, for_one_call=True)
            self._b, data_dtype = _checked_rows(b, first)
            self.dtype = settings.signal_dtype(first, data_dtype)
        else:
            first = as_operator(self._ops[0])
            self._b, data_dtype, self.dtype = _checked_pairs(self._ops, b, first, settings)
        self.total, self.shape, self._first = len(self._b), first.signal_shape, first
        self._settings, self._data_dtype = settings, data_dtype
        self._demands = Demands.checked(**demands, rows=self.total, stacklevel=3)
        if x0 is not None:
            start = guess.checked(x0, self.shape, self.dtype, self.total)
            self._demands = self._demands._replace(x0=start)
        size = math.prod(self.shape)
        entries = _SIGNAL_ENTRIES_A_CHUNK * max(1, _SHORT_SIGNAL // size)
        self.most_rows = max(1, min(entries // size, _SAMPLES_A_CHUNK // first.n_measurements))
        shared = first if self._ops is None else None
        is_small = self.total * first.n_measurements * data_dtype.itemsize <= _MOST_BYTES_KEPT
        can_wait = shared is not None and not first._may_change
        self._defers_gaps = can_wait and isinstance(self._b, np.ndarray) and is_small
        needs_gaps &= not self._defers_gaps
        self.solver = _ChunkSolver(shared, settings, data_dtype, self.dtype, self.total, needs_gaps)

        # The least width of the result: with an unknown s, only the answers tell the real one.
        s = self._demands.s
        width = min(size, int(s.max(initial=0)) if isinstance(s, np.ndarray) else s or 0)
        local = min(self.workers, self.total) if executor is None else 0
        needed = self.total * (width * (8 + self.dtype.itemsize) + _FIGURE_BYTES)
        needed += local * working_bytes(first, width, self.dtype)
        require_memory(needed, f"a batch of {self.total} problems with s={width}")

    def read(self, rows: range) -> tuple[Any, Demands, list[Any] | None]:
        chosen = slice(rows.start, rows.stop)
        if self._ops is None:
            return _checks.rectangular("b", self._b[chosen]), self._demands.among(chosen), None
        return self._b[chosen], self._demands.among(chosen), self._ops[chosen]

    def _op(self, row: int) -> Operator:
        return self._first if self._ops is None else _without_lasting_tables(self._ops[row])

    def _dictionary(self, row: int) -> Dictionary:
        return Job.kept_by(self._op(row), self._settings, self._data_dtype).dictionary

    def gaps(self, columns: Columns) -> Any:
        """Those of the result, or a function that finds them."""
        if not (self._defers_gaps and np.isnan(columns["gap"]).any()):
            return columns["gap"]
        held = map(np.copy, (self._b, columns["indices"], columns["values"]))
        return functools.partial(filled, columns["gap"], self._first._bare(), *held)

    def prepare(self) -> None:
        if self._ops is None:
            self._dictionary(0).expect(self.total)

    def collect(self, progress: bool) -> Columns:
        """Gathering costs as much as a hundred small rows, so a single chunk is spared it."""
        is_local = not progress and self.executor is None and self._ops is None
        if is_local and 0 < self.total <= self.chunk_rows and self._dictionary(0).has_atoms:
            return self.solver(*self.read(range(self.total)))
        return super().collect(progress)

    def finish(self, columns: Columns) -> Columns:
        """Chunks of different widths were padded with index 0, but a row's must be distinct."""
        if not isinstance(self._demands.s, int):
            refill(columns["indices"], columns["values"])
        return columns

    def warn_about(self, columns: Columns, stacklevel: int) -> None:
        super().warn_about(columns, stacklevel + 1)
        if (reasons := columns.get("ambiguity")) is not None and reasons.any():
            dictionary = self._dictionary(int(np.argmax(reasons > 0)))
            cautions.warn(reasons, dictionary, self._demands.s, stacklevel + 1)
        if self.dtype.kind == "c" or "c" not in (self._data_dtype.kind, self._first._dtype.kind):
            return
        misfits = np.where(columns["feasible"], 0.0, np.nan_to_num(columns["residual"]))
        for row in np.argsort(-misfits)[:_ROWS_CHECKED_FOR_REALNESS].tolist():
            if not misfits[row] > 0:
                return
            data = _checks.array("b", self._b[row : row + 1][0])
            if self._op(row)._warn_unless_real(data, stacklevel + 1):
                return


def recover_batch(
    op: Any,
    b: Any,
    s: ArrayLike | None = None,
    *,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    nonneg: bool = False,
    effort: str = "auto",
    noise: ArrayLike | None = None,
    misfit: ArrayLike | None = None,
    rtol: float | None = None,
    max_iter: int = MOST_ROUNDS,
    x0: Any = None,
) -> BatchResult:
    """`recover` for every row of `b`.

    A row with NaN or infinity gets the status `INVALID_INPUT` and the call one warning; the other
    rows are solved. A row's neighbours and `workers` change only its rounding. That can still
    decide between supports that fit equally well, or where a search that fails ends.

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
    s, noise, misfit
        As in `recover`: one value, or one for each row. The result is as wide as the largest `s`,
        or with ``s=None`` as its fullest row.
    nonneg, effort, rtol, max_iter
        As in `recover`.
    x0
        One signal for all rows to start from, or one for each: as an array, as a `scipy.sparse`
        matrix of flattened signals, or as an earlier `BatchResult`.
    """
    settings = Settings.checked(nonneg, effort, rtol, max_iter)
    progress = _checks.flag("progress", progress)
    demands = {"s": s, "noise": noise, "misfit": misfit, "x0": x0}
    batch = RecoveryBatch(op, b, settings, workers, executor, **demands, needs_gaps=True)
    columns = batch.collect(progress)
    batch.warn_about(columns, stacklevel=2)
    return BatchResult._from_columns(columns | {"gap": batch.gaps(columns)}, batch.shape)


def _checked_rows(b: Any, op: Operator) -> tuple[Any, DType]:
    rows, dtype = lazy_rows("b", b)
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
