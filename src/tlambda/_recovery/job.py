"""An operator with settings: takes rows of measurements through the routes, and reports on them."""

import math
import threading
from dataclasses import dataclass

import numpy as np

from tlambda._batches import Columns
from tlambda._machine import require_memory
from tlambda._operators.base import Operator
from tlambda._operators.dictionary import Dictionary
from tlambda._recovery import routes
from tlambda._recovery.case import Case, Terms
from tlambda._recovery.settings import Demands, Settings
from tlambda._result import Status
from tlambda._types import Array, DType, default_rtol, is_single
from tlambda._watch import Watch
from tlambda.kernels._answers import publish


def working_bytes(op: Operator, s: int, dtype: DType) -> int:
    """About what one worker needs, the operator's tables included."""
    entry = 16 if dtype.kind == "c" else 8
    return (5 * math.prod(op.signal_shape) + 24 * s) * entry + 200 * op.n_measurements


def sparsity_limit(dictionary: Dictionary) -> int:
    """Past half the measurements, a fit no longer singles out one signal."""
    n, m = dictionary.size, dictionary.rank
    return n if m >= n else m // 2


@dataclass(frozen=True)
class Job:
    """Holds no scratch, so threads may share it."""

    op: Operator
    settings: Settings
    data_dtype: DType
    needs_gaps: bool = True

    @property
    def dtype(self) -> DType:
        return self.settings.signal_dtype(self.op, self.data_dtype)

    def dictionary(self, s: int = 0) -> Dictionary:
        op = self.op
        needed = working_bytes(op, min(s, math.prod(op.signal_shape)), self.dtype)
        require_memory(needed, f"recovering a signal of shape {op.signal_shape}")
        return op._dictionary(self.dtype)

    def solve(
        self, b: Array, demands: Demands, abandoned: threading.Event | None = None
    ) -> Columns:
        """Full rows of ascending `indices` and their `values`, and a column for each figure."""
        op, dtype = self.op, self.dtype
        largest = (
            int(np.max(demands.s, initial=0)) if isinstance(demands.s, np.ndarray) else demands.s
        )
        dictionary = self.dictionary(largest or 0)
        kind = self.data_dtype if op._dtype.kind != "c" else np.promote_types(self.data_dtype, "F")
        problems = dictionary.problems(np.require(b, kind, ("C", "A")))

        if largest is None:
            limits = np.full(len(b), demands.most or max(1, sparsity_limit(dictionary)))
        else:
            s = (
                np.minimum(demands.s, dictionary.size)
                if np.ndim(demands.s)
                else min(largest, dictionary.size)
            )
            limits = np.full(len(b), s)
        goals = np.full(len(b), 0.0 if demands.noise is None else demands.noise)
        if demands.misfit is not None:
            with np.errstate(all="ignore"):
                goals = np.fmin(demands.misfit / problems.scales / problems.norms, np.inf)
        is_coarse = is_single(self.data_dtype) or op._has_single_entries
        terms = Terms(
            self.settings.nonneg,
            self.settings.effort,
            self.settings.rtol or default_rtol(op._precision(dtype)),
            self.settings.max_iter,
            2 * default_rtol(np.dtype(np.float32 if is_coarse else np.float64)),
            3e-8 if is_single(dtype) else 0.0,
            largest is None,
            Watch(abandoned),
        )
        case = Case.opened(dictionary, terms, problems, limits, goals)
        routes.search(case)
        return self._report(case)

    def _report(self, case: Case) -> Columns:
        dictionary, problems, best = case.dictionary, case.problems, case.best
        outcomes, rows = best.outcomes, len(case.limits)
        is_valid = ~np.isnan(problems.norms)
        outcomes["is_exact"] |= ~is_valid | (not self.needs_gaps)  # Those get no true gap.
        gaps = dictionary.conclude(problems, best.fits, outcomes)
        case.judged(best)

        width = int((best.counts if case.terms.fewest else case.limits).max(initial=0))
        best.widen(width)
        indices, values = (np.ascontiguousarray(part[:, :width]) for part in best.fits[:2])
        peaks = np.empty(rows)
        publish(
            (indices, values, best.counts),
            dictionary.factors,
            problems.scales,
            dictionary.layout,
            peaks,
        )
        is_finite = (peaks <= np.finfo(self.dtype).max) & np.isfinite(outcomes["misfit"])
        feasible = outcomes["feasible"] & is_finite
        status = np.where(outcomes["converged"], Status.CONVERGED.value, Status.MAX_ITER.value)
        status[~is_finite] = Status.NON_FINITE
        status[outcomes["has_failed"] & ~feasible] = Status.INNER_SOLVE_FAILED
        with np.errstate(all="ignore"):
            columns = {
                "indices": indices,
                "values": values.astype(self.dtype, copy=False),
                "status": status.astype(np.uint8),
                "feasible": feasible,
                "residual": outcomes["residual"].copy(),
                "iterations": outcomes["iterations"].copy(),
                "change": outcomes["change"] * problems.scales * dictionary.typical_factor,
                "gap": gaps * problems.scales,
                "step": np.where(outcomes["is_exact"], 0.0, outcomes["step"]),
            }
        if not is_valid.all():
            for name in ("residual", "change", "gap"):
                columns[name][~is_valid] = np.nan
            columns["status"][~is_valid], columns["iterations"][~is_valid] = Status.INVALID_INPUT, 0
        return columns
