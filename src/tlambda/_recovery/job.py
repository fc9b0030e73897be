"""An operator with settings: takes rows of measurements through the routes, and reports on them."""

import math
import threading

import numpy as np

from tlambda._batches import Columns
from tlambda._machine import require_memory
from tlambda._operators.base import Operator
from tlambda._operators.dictionary import Dictionary
from tlambda._recovery import routes
from tlambda._recovery.case import Case, Terms
from tlambda._recovery.settings import Demands, Settings
from tlambda._result import Status
from tlambda._types import Array, DType, complex_dtype, default_rtol, is_single, single_dtype
from tlambda._watch import Watch
from tlambda.kernels._answers import publish, report

_STORAGE_EPS = 3e-8  # the typical relative rounding of a single
_LARGEST = (float(np.finfo(np.float64).max), float(np.finfo(np.float32).max))
_CODES = tuple(
    Status[name].value
    for name in ("CONVERGED", "MAX_ITER", "NON_FINITE", "INNER_SOLVE_FAILED", "INVALID_INPUT")
)


def working_bytes(op: Operator, s: int, dtype: DType) -> int:
    """About what one worker needs, the operator's tables included."""
    entry = 16 if dtype.kind == "c" else 8
    return (5 * math.prod(op.signal_shape) + 24 * s) * entry + 200 * op.n_measurements


def sparsity_limit(dictionary: Dictionary) -> int:
    """Past half the measurements, a fit no longer singles out one signal."""
    n, m = dictionary.size, dictionary.rank
    return n if m >= n else m // 2


class Job:
    """Holds no scratch, so threads may share it. Without `needs_gaps`, gaps are only estimates."""

    def __init__(
        self, op: Operator, settings: Settings, data_dtype: DType, needs_gaps: bool = True
    ) -> None:
        self.op, self.settings, self._needs_gaps = op, settings, needs_gaps
        self.dtype = dtype = settings.signal_dtype(op, data_dtype)
        self._purpose = f"recovering a signal of shape {op.signal_shape}"
        require_memory(working_bytes(op, 0, dtype), self._purpose)
        self.dictionary = op._dictionary(dtype)
        is_complex = op._dtype.kind == "c"
        self._data_dtype = complex_dtype(data_dtype) if is_complex else data_dtype
        is_coarse = is_single(data_dtype) or op._has_single_entries
        self._accuracy = (
            settings.rtol or default_rtol(op._precision(dtype)),
            2 * default_rtol(single_dtype(dtype) if is_coarse else self.dictionary.dtype),
            _STORAGE_EPS if is_single(dtype) else 0.0,
        )

    def solve(
        self, b: Array, demands: Demands, abandoned: threading.Event | None = None
    ) -> Columns:
        """Full rows of ascending `indices` and their `values`, and a column for each figure."""
        dictionary, settings, s = self.dictionary, self.settings, demands.s
        limits, goals = np.empty(len(b), np.int64), np.empty(len(b))
        if s is None:
            limits[:] = demands.most or max(1, sparsity_limit(dictionary))
        else:
            limits[:] = (
                np.minimum(s, dictionary.size)
                if isinstance(s, np.ndarray)
                else min(s, dictionary.size)
            )
            require_memory(
                working_bytes(self.op, int(limits.max(initial=0)), self.dtype), self._purpose
            )
        data = np.ascontiguousarray(b, self._data_dtype)
        problems = dictionary.problems(data if data.flags.aligned else data.copy())
        goals[:] = 0.0 if demands.noise is None else demands.noise
        if demands.misfit is not None:
            with np.errstate(all="ignore"):
                goals = np.fmin(demands.misfit / problems.scales / problems.norms, np.inf)
        terms = Terms(
            settings.nonneg,
            settings.effort,
            settings.max_iter,
            *self._accuracy,
            s is None,
            Watch(abandoned),
        )
        case = Case.opened(dictionary, terms, problems, limits, goals)
        routes.search(case)
        return self._report(case)

    def _report(self, case: Case) -> Columns:
        dictionary, problems, best = case.dictionary, case.problems, case.best
        outcomes, rows = best.outcomes, len(case.limits)
        if not self._needs_gaps:
            outcomes["is_exact"] = True
        gaps = dictionary.conclude(problems, best.fits, outcomes)
        case.judged(best)

        width = int((best.counts if case.terms.fewest else case.limits).max(initial=0))
        best.widen(width)
        indices, values = best.indices, best.values
        if indices.shape[1] > width:
            indices, values = indices[:, :width].copy(), values[:, :width].copy()
        peaks = np.empty(rows)
        publish(
            (indices, values, best.counts),
            dictionary.factors,
            problems.scales,
            dictionary.layout,
            peaks,
        )
        figures, iterations = np.empty((3, rows)), np.empty(rows, np.int64)
        status, feasible = np.empty(rows, np.uint8), np.empty(rows, bool)
        units = _LARGEST[is_single(self.dtype)], dictionary.typical_factor
        report(
            outcomes,
            problems.norms,
            problems.scales,
            peaks,
            gaps,
            units,
            _CODES,
            (status, feasible, iterations, figures),
        )
        if values.dtype != self.dtype:
            with np.errstate(over="ignore"):  # The status reports it.
                values = values.astype(self.dtype)
        return {
            "indices": indices,
            "values": values,
            "status": status,
            "feasible": feasible,
            "iterations": iterations,
            "residual": figures[0],
            "change": figures[1],
            "gap": figures[2],
            "step": outcomes["step"],
        }
