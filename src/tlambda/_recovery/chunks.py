"""What a worker does with a chunk of a batch."""

import contextlib
import copy
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlambda._operators.base import Operator
from tlambda._operators.matrix import Matrix, as_operator
from tlambda._parallel import one_blas_thread
from tlambda._recovery.answers import Answers, Settings
from tlambda._recovery.job import Job
from tlambda._result import Status
from tlambda._types import Array, DType
from tlambda.kernels._rounds import fill_supports


@dataclass(frozen=True)
class ChunkSolver:
    """All that the chunks of a batch share. `op` is None if each row brings its own."""

    op: Operator | None
    settings: Settings
    s: int
    data_dtype: DType
    signal_dtype: DType
    total: int

    def __call__(
        self, b: Any, ops: Sequence[Any] | None, abandoned: threading.Event | None = None
    ) -> Answers:
        """Answers with `s` flat indices in every row."""
        if ops is None:
            assert self.op is not None
            return self._solve(self.op, b, self.total, abandoned)
        answers = Answers.unsolved(len(ops), self.s, self.signal_dtype, Status.STOPPED)
        for row, given in enumerate(ops):
            if row == 0 or given is not ops[row - 1]:
                op = _without_lasting_tables(given)
            answers[row : row + 1] = self._solve(op, np.asarray(b[row])[None], 1, abandoned)
        return answers

    def _solve(self, op: Operator, b: Array, total: int, abandoned: Any) -> Answers:
        with one_blas_thread() if isinstance(op, Matrix) else contextlib.nullcontext():
            job = Job(op, self.settings, self.data_dtype, self.s, abandoned)
            job.frame.expect(total, self.s)
            b = np.require(b, job.data_dtype, ("C", "A"))
            if (valid := np.isfinite(b).all(axis=1)).all():
                found = job.solve(b, self.s)
            else:
                found = Answers.unsolved(len(b), self.s, job.frame.dtype, Status.INVALID_INPUT)
                if valid.any():
                    found[valid] = job.solve(b[valid], self.s)
        indices, values = np.empty_like(found.indices), np.empty_like(found.values)
        fill_supports(
            job.frame.flat_indices(found.indices), found.values, found.counts, indices, values
        )
        return Answers(indices, values, found.counts, found.scalars)


def _without_lasting_tables(op: Any) -> Operator:
    """Tables left on each of many Fourier operators would take batch × n memory."""
    operator = as_operator(op)
    return operator if isinstance(operator, Matrix) or operator._frames else copy.copy(operator)
