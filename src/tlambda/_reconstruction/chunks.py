"""What a worker does with a chunk of a batch."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlambda import _checks
from tlambda._batches import Columns, finite_rows
from tlambda._blas import one_blas_thread
from tlambda._operators.base import Operator
from tlambda._operators.matrix import Matrix, as_operator
from tlambda._reconstruction.job import Job
from tlambda._reconstruction.maps import Maps
from tlambda._reconstruction.model import Model
from tlambda._result import Status
from tlambda._types import Array


@dataclass(frozen=True)
class ChunkSolver:
    """All that the chunks of a batch share. Where rows bring their own `op` or `maps`, None."""

    op: Operator | None
    model: Model
    maps: Maps | None

    def __call__(
        self,
        b: Any,
        ops: Sequence[Any] | None,
        maps: Sequence[Maps] | None,
        abandoned: threading.Event | None = None,
    ) -> Columns:
        columns = self._unsolved(len(b))
        for rows, data in self._blocks(b, are_alike=ops is None and maps is None):
            op = as_operator(self.op if ops is None else ops[rows[0]])
            with one_blas_thread() if isinstance(op, Matrix) else contextlib.nullcontext():
                job = Job(op, self.model, self.maps if maps is None else maps[rows[0]], data)
                for name, values in job.solve(abandoned).items():
                    columns[name][rows] = values
        return columns

    def _unsolved(self, count: int) -> Columns:
        return {
            "x": np.zeros((count, *self.model.answer_shape), self.model.dtype),
            "weight": np.full(count, np.nan),
            "residual": np.full(count, np.nan),
            "status": np.full(count, Status.INVALID_INPUT, np.uint8),
            "iterations": np.zeros(count, np.int64),
        }

    def _blocks(self, b: Any, are_alike: bool) -> Iterator[tuple[Array, Array]]:
        """The rows that can be solved, with their data."""
        size = self.model.block_rows if are_alike else 1
        for first in range(0, len(b), size):
            data = _checks.array("b", b[first : first + size], finite=False)
            if (valid := np.flatnonzero(finite_rows(data))).size:
                yield first + valid, data[valid]
