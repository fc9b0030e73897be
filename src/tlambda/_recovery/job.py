"""An operator with settings: takes rows of measurements through the routes, and reports on them."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from tlambda._machine import require_memory
from tlambda._operators.base import Operator
from tlambda._operators.dictionary import row_energies
from tlambda._operators.frame import InnerSolveError
from tlambda._recovery import guess, routes
from tlambda._recovery.case import opened
from tlambda._recovery.settings import MOST_ROUNDS, Demands, Settings
from tlambda._types import Array, DType, complex_dtype, default_rtol, is_single, single_dtype
from tlambda.kernels._rows import STATE, publish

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


class Job:
    """Threads may share it. It holds no operator, so that one may keep it."""

    def __init__(self, op: Operator, settings: Settings, data_dtype: DType) -> None:
        self.dtype = dtype = settings.signal_dtype(op, data_dtype)
        self._purpose = f"recovering a signal of shape {op.signal_shape}"
        self._bytes = working_bytes(op, 0, dtype)
        require_memory(self._bytes, self._purpose)
        self.dictionary = dictionary = op._dictionary(dtype)
        self._data_dtype = complex_dtype(data_dtype) if op._dtype.kind == "c" else data_dtype
        settings = settings._replace(rtol=settings.rtol or default_rtol(op._precision(dtype)))
        self._settings = settings, settings._replace(fewest=True)

        self._state = state = np.zeros(1, STATE)  # before the data are known
        is_coarse = is_single(data_dtype) or op._has_single_entries
        state["rounding"] = 2 * default_rtol(single_dtype(dtype) if is_coarse else dictionary.dtype)
        state["storage"] = dictionary.mean_weight * _STORAGE_EPS**2 * is_single(dtype)
        products = _PRODUCTS[settings.effort] * max(1.0, settings.max_iter / MOST_ROUNDS)
        state["budget"] = products * dictionary.work

        factors, share = dictionary.factors, dictionary.rank / dictionary.size
        typical = float(factors[factors > 0].min(initial=np.inf))
        # With orthonormal rows the gap is a state's distance. For an exact fit, its size will do.
        gap_gains = (1.0, 1.0) if dictionary.is_tight else (math.nan, typical * math.sqrt(share))
        self._units = factors, *dictionary.layout, typical, _LARGEST[is_single(dtype)], gap_gains

    @classmethod
    def kept_by(cls, op: Operator, settings: Settings, data_dtype: DType) -> "Job":
        """The last one, if it is the same: setting it up costs as much as a small problem."""
        key, job = op._last_job
        if key != (settings, data_dtype):
            op._last_job = _, job = (settings, data_dtype), cls(op, settings, data_dtype)
        return job

    def solve(self, b: Array, demands: Demands) -> Found:
        s, noise, misfit, most, x0 = demands
        m, n, states = self.dictionary.rank, self.dictionary.size, self._state.repeat(len(b))
        if isinstance(s, np.ndarray):
            states["limit"], most = np.minimum(s, n), min(int(s.max(initial=0)), n)
        elif s is None:  # Past half the measurements, a fit no longer singles out one signal.
            states["limit"] = most = most or (n if m >= n else max(1, m // 2))
        else:
            states["limit"] = most = min(s, n)
        if noise is not None or misfit is not None:
            states["goal"] = noise if misfit is None else misfit
        require_memory(self._bytes + (0 if s is None else _BYTES_AN_ENTRY * most), self._purpose)
        data = np.ascontiguousarray(b, self._data_dtype)
        data, settings = data if data.flags.aligned else data.copy(), self._settings[s is None]

        case = opened(self.dictionary, settings, data, states, most, misfit is not None)
        if x0 is not None:
            guess.start(case, x0)
        routes.search(case)

        _, indices, values, _ = case.rows
        if indices.shape[1] > (width := int(states["count"].max(initial=0)) if s is None else most):
            indices, values = indices[:, :width].copy(), values[:, :width].copy()
        publish(indices, values, states, self._units)
        if values.dtype != self.dtype:
            with np.errstate(over="ignore"):  # The status reports it.
                values = values.astype(self.dtype)
        return Found(indices, values, states)


def filled(gaps: Array, op: Operator, b: Array, indices: Array, values: Array) -> Array:
    """The gaps, with each NaN replaced by its signal's distance from Mx = b, if that can be had."""
    wide, size = np.promote_types(values.dtype, float), math.prod(op.signal_shape)
    lacking, step = np.flatnonzero(np.isnan(gaps)), max(1, _ENTRIES_A_BLOCK // size)
    with np.errstate(all="ignore"), contextlib.suppress(InnerSolveError):
        for first in range(0, lacking.size, step):
            rows, frame = lacking[first : first + step], op._frame(wide)
            x = np.zeros((rows.size, size), wide)
            np.put_along_axis(x, indices[rows], values[rows], axis=1)
            left = np.empty((rows.size, frame.sample_size), frame.sample_dtype)
            frame.forward(x.reshape(-1, *op.signal_shape), left)
            left -= frame.whiten(np.ascontiguousarray(b[rows], op._data_dtype(wide, b.dtype)))
            peaks = np.abs(left).max(axis=1, keepdims=True, initial=1e-300)
            gaps[rows] = np.sqrt(row_energies(left / peaks)) * peaks[:, 0]
    return gaps
