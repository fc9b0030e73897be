"""An operator with settings: takes rows of measurements through the routes, and reports on them."""

import contextlib
import math
import threading
from typing import Any, NamedTuple

import numpy as np

from tlambda._machine import require_memory
from tlambda._operators.base import Operator
from tlambda._operators.dictionary import Dictionary, row_energies
from tlambda._operators.frame import InnerSolveError
from tlambda._recovery import guess, routes
from tlambda._recovery.case import Case, Terms
from tlambda._recovery.settings import MOST_ROUNDS, Demands, Settings
from tlambda._scratch import ThreadScratch
from tlambda._types import Array, DType, complex_dtype, default_rtol, is_single, single_dtype
from tlambda.kernels._rows import STATE, publish
from tlambda.kernels._watch import Watch

# A row's budget, in products with A or A*, at the default `max_iter`.
_PRODUCTS = {"fast": 20_000, "auto": 20_000, "thorough": 200_000}
_STORAGE_EPS = 3e-8  # the typical relative rounding of a single
_LARGEST = (float(np.finfo(np.float64).max), float(np.finfo(np.float32).max))
_BYTES_AN_ENTRY = 400  # of a support
_ENTRIES_A_BLOCK = 1 << 20  # of dense signals


class Found(NamedTuple):
    """Full rows of ascending indices, their values, and states in the units of the data."""

    indices: Array
    values: Array
    states: Array


def working_bytes(op: Operator, s: int, dtype: DType) -> int:
    """About what one worker needs, the operator's tables included."""
    entry = 16 if dtype.kind == "c" else 8
    return 5 * math.prod(op._shape) * entry + _BYTES_AN_ENTRY * s + 200 * op._measurements


def sparsity_limit(dictionary: Dictionary) -> int:
    """Past half the measurements, a fit no longer singles out one signal."""
    n, m = dictionary.size, dictionary.rank
    return n if m >= n else max(1, m // 2)


class Job:
    """Threads may share it. It holds no operator, so that one may keep it."""

    def __init__(self, op: Operator, settings: Settings, data_dtype: DType) -> None:
        self.dtype, self._latest = settings.signal_dtype(op, data_dtype), ThreadScratch()
        self._purpose = f"recovering a signal of shape {op.signal_shape}"
        self._bytes = working_bytes(op, 0, self.dtype)
        require_memory(self._bytes, self._purpose)
        self.dictionary = dictionary = op._dictionary(self.dtype)
        self._data_dtype = complex_dtype(data_dtype) if op._dtype.kind == "c" else data_dtype
        self.settings = settings._replace(
            rtol=settings.rtol or default_rtol(op._precision(self.dtype))
        )
        is_coarse = is_single(data_dtype) or op._has_single_entries
        self._rounding = 2 * default_rtol(
            single_dtype(self.dtype) if is_coarse else dictionary.dtype
        )
        factors, largest = dictionary.factors, _LARGEST[is_single(self.dtype)]
        typical = float(factors[factors > 0].min(initial=np.inf))
        self._units = factors, typical, largest, *dictionary.layout
        # With orthonormal rows the gap is a state's distance. For an exact fit, its size will do.
        self.knows_gaps = dictionary.is_tight
        share = dictionary.rank / dictionary.size
        self.gap_gain = 1.0 if self.knows_gaps else typical * math.sqrt(share)

    @classmethod
    def kept_by(cls, op: Operator, settings: Settings, data_dtype: DType) -> "Job":
        """The last one, if it is the same: setting it up costs as much as a small problem."""
        key, job = op._last_job
        if key != (settings, data_dtype):
            op._last_job = _, job = (settings, data_dtype), cls(op, settings, data_dtype)
        return job

    def solve(self, b: Array, demands: Demands, abandoned: threading.Event | None = None) -> Found:
        case = self._opened(b, demands, abandoned)
        if demands.x0 is not None:
            guess.start(case, demands.x0)
        routes.search(case)
        width = int(case.states["count"].max(initial=0)) if demands.s is None else case.most
        case.widen(width)
        _, indices, values, _ = case.rows
        if indices.shape[1] > width:
            indices, values = indices[:, :width].copy(), values[:, :width].copy()
        publish(indices, values, case.states, self._units)
        if values.dtype != self.dtype:
            with np.errstate(over="ignore"):  # The status reports it.
                values = values.astype(self.dtype)
        return Found(indices, values, case.states)

    def _opened(self, b: Array, demands: Demands, abandoned: threading.Event | None) -> Case:
        s, goal = demands.s, demands.noise if demands.misfit is None else demands.misfit
        if isinstance(s, np.ndarray) or isinstance(goal, np.ndarray):
            terms, states, most = self._opening(s, goal, demands.most, abandoned, len(b))
        else:
            terms, state, most = self._latest.latest(
                None, self._opening, s, goal, demands.most, abandoned
            )
            states = state.repeat(len(b))
        data = np.ascontiguousarray(b, self._data_dtype)
        data = data if data.flags.aligned else data.copy()
        return Case.opened(self.dictionary, terms, data, states, most, demands.misfit is not None)

    def _opening(
        self, s: Any, goal: Any, most: int | None, abandoned: Any, rows: int = 1
    ) -> tuple[Terms, Array, int]:
        """The terms, the states before their data are known, and the largest limit."""
        dictionary, settings, states = self.dictionary, self.settings, np.zeros(rows, STATE)
        limit = most or sparsity_limit(dictionary) if s is None else s
        states["limit"] = np.minimum(limit if np.ndim(s) else min(limit, 2**62), dictionary.size)
        states["goal"], states["rounding"] = 0.0 if goal is None else goal, self._rounding
        states["storage"] = dictionary.mean_weight * _STORAGE_EPS**2 * is_single(self.dtype)
        products = _PRODUCTS[settings.effort] * max(1.0, settings.max_iter / MOST_ROUNDS)
        states["budget"] = products * dictionary.work
        most = int(states["limit"].max(initial=0))
        require_memory(self._bytes + (0 if s is None else _BYTES_AN_ENTRY * most), self._purpose)
        return Terms(settings, s is None, self._rounding, Watch(abandoned)), states, most


def gaps(op: Operator, b: Array, indices: Array, values: Array) -> Array:
    """The distance of each sparse signal from the solutions of Mx = b, or NaN."""
    wide, found = np.promote_types(values.dtype, float), np.full(len(b), np.nan)
    size = max(1, _ENTRIES_A_BLOCK // math.prod(op.signal_shape))
    with np.errstate(all="ignore"), contextlib.suppress(InnerSolveError):
        frame = op._gap_frame(wide)
        for first in range(0, len(b), size):
            rows = slice(first, first + size)
            x = np.zeros((len(b[rows]), math.prod(op.signal_shape)), wide)
            np.put_along_axis(x, indices[rows], values[rows], axis=1)
            left = np.empty((len(x), frame.sample_size), frame.sample_dtype)
            frame.forward(x, left)
            left -= frame.whiten(np.ascontiguousarray(b[rows], op._data_dtype(wide, b.dtype)))
            peaks = np.abs(left).max(axis=1, keepdims=True, initial=1e-300)
            found[rows] = np.sqrt(row_energies(left / peaks)) * peaks[:, 0]
    return found
