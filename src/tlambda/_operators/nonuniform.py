"""Fourier samples off the grid, by FINUFFT."""

import functools
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks, _optional
from tlambda._operators import fftw
from tlambda._operators.base import Operator
from tlambda._operators.dictionary import Dictionary
from tlambda._operators.frame import Frame
from tlambda._operators.grid import NORMS, norm_gain
from tlambda._operators.matrix import Matrix
from tlambda._scratch import ThreadScratch
from tlambda._types import Array, DType, Shape, complex_dtype

_TIGHTEST_TOLERANCE = 1e-14  # that FINUFFT meets
_MOST_CELLS_STORED = 1 << 20  # `recover` serves stored columns far better than products
# Points within ±π cycles reach a tenth of the frequencies of an axis this long, or less.
_LONG_ENOUGH_FOR_RADIANS = 64
_LONG_ENOUGH_FOR_PIXELS = 8
_WELL_BEYOND = 0.6  # of an axis. Only negative points tell, as times may run from 0 to any length.


class NonuniformFourier(Operator):
    """Fourier samples at any points, such as the spokes or spirals of an MRI scan.

    In one dimension, ``b[j] = Σ x[i]·exp(−2πi·points[j]·(i − n//2)/n)``. Whole numbers give the
    samples of `PartialFourier` with ``centered_signal=True``. It needs the `nufft` extra.

    Parameters
    ----------
    points
        m × dimensions, or in one dimension a vector. They are in cycles over the whole signal, so
        −n/2 to n/2 covers an axis of n entries. Column d belongs to axis d. Points may repeat,
        and those beyond wrap around.
    shape
        The signal's, in one to three dimensions.
    real
        Signals are real.
    norm
        As in `numpy.fft`.
    inverse
        The exponent is positive, as in `numpy.fft.ifftn`: the points are the times of an unevenly
        sampled series, and x is its spectrum, with the zero frequency in the middle.
    """

    def __init__(
        self,
        points: ArrayLike,
        shape: int | tuple[int, ...],
        *,
        real: bool = False,
        norm: str = "backward",
        inverse: bool = False,
    ) -> None:
        sizes = _checks.shape("shape", shape)
        self._set_up(
            _checked_points(points, sizes),
            sizes,
            _checks.flag("real", real),
            _checks.choice("norm", norm, NORMS),
            _checks.flag("inverse", inverse),
        )
        _optional.require("finufft", "nufft", "NonuniformFourier")
        if doubt := _doubt_of_unit(self._points, sizes):
            warnings.warn(doubt, stacklevel=2)

    def _set_up(self, points: Array, shape: Shape, real: bool, norm: str, inverse: bool) -> None:
        super().__init__(shape, len(points), real, np.dtype(np.complex64))
        self._points, self._norm, self._inverse = points, norm, inverse
        gain = norm_gain(norm, math.prod(shape)) ** (-1 if inverse else 1)
        self._gain = gain / math.sqrt(math.prod(shape))
        turns = (points / shape + 0.5) % 1 - 0.5
        self._angles = (-2 if inverse else 2) * np.pi * turns
        self._exact = Nufft(self._angles, shape, np.dtype(complex), 0, self._gain)

    def __getstate__(self) -> tuple[Any, ...]:
        return self._points, self._shape, self._real, self._norm, self._inverse

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._set_up(*state)

    def __repr__(self) -> str:
        return (
            f"NonuniformFourier({self._measurements} points, shape={self._shape}, "
            f"real={self._real}, norm={self._norm!r}, inverse={self._inverse})"
        )

    def _forward(self, x: Array) -> Array:
        return self._exact.matvec(x).astype(complex_dtype(x.dtype), copy=False)

    def _adjoint(self, b: Array) -> Array:
        x = self._exact.rmatvec(b).reshape(self._shape)
        return np.array(x.real if self._real else x, self._signal_dtype(b.dtype, self._real))

    @functools.cached_property
    def _as_matrix(self) -> Matrix:
        """What `recover` and `Affine` work with."""
        if self._measurements * math.prod(self._shape) > _MOST_CELLS_STORED:
            return Matrix(self._exact, real=self._real)
        places = (
            np.indices(self._shape).reshape(len(self._shape), -1).T - np.array(self._shape) // 2
        )
        return Matrix(self._gain * np.exp(-1j * (self._angles @ places.T)), real=self._real)

    def _new_frame(self, dtype: DType) -> Frame:
        return self._as_matrix._frame(dtype)

    def _new_dictionary(self, dtype: DType) -> Dictionary:
        return self._as_matrix._dictionary(dtype)

    def _unreal_share(self, b: Array) -> float:
        return 0.0  # No sample need have its conjugate among the others.


class Nufft:
    """gain·Σ x[i]·exp(−i·angles·(i − n//2)) as a linear operator. Each thread has its own plan."""

    def __init__(
        self, angles: Array, shape: Shape, dtype: DType, tolerance: float, gain: float = 1.0
    ) -> None:
        self.shape, self.dtype = (len(angles), math.prod(shape)), dtype
        self._angles, self._modes, self._gain = angles, shape, gain
        rounding = 2 * max(shape) * float(np.finfo(dtype).eps)  # of an angle times an index
        self._tolerance = max(tolerance, rounding, _TIGHTEST_TOLERANCE)
        self._scratch = ThreadScratch()

    def _new_plan(self) -> Any:
        finufft = _optional.require("finufft", "nufft", "NonuniformFourier")
        # One thread, as OpenMP's hang in a forked child. The lock keeps a fork out of its planner.
        with fftw._planner:
            plan = finufft.Plan(2, self._modes, 1, self._tolerance, -1, self.dtype, nthreads=1)
            plan.setpts(*np.array(self._angles.T, self.dtype.char.lower(), order="C"))
        return plan

    def matvec(self, x: Array) -> Array:
        signal = np.require(x, self.dtype, ["C", "A"]).reshape(self._modes)
        return np.asarray(self._gain * self._scratch.get("plan", self._new_plan).execute(signal))

    def rmatvec(self, b: Array) -> Array:
        plan = self._scratch.get("plan", self._new_plan)
        return np.ravel(self._gain * plan.execute_adjoint(np.require(b, self.dtype, ["C", "A"])))


def _checked_points(given: ArrayLike, shape: Shape) -> Array:
    if not 1 <= len(shape) <= 3:
        raise ValueError(f"shape must have 1 to 3 dimensions, not {len(shape)}")
    points = _checks.array("points", given)
    if points.dtype.kind == "c":
        raise TypeError(
            "points must be real, with one column an axis: for kx + i·ky, pass "
            "np.stack([k.real, k.imag], axis=-1)"
        )
    if points.size == 0:
        raise ValueError("points is empty: it selects no frequency")
    if points.shape[1:] != (len(shape),) and (points.ndim, len(shape)) != (1, 1):
        raise ValueError(
            f"points has shape {points.shape}, but a signal of shape {shape} needs one row of "
            f"coordinates a sample: shape (m, {len(shape)})"
        )
    return np.array(points, float).reshape(-1, len(shape))


def _doubt_of_unit(points: Array, shape: Shape) -> str | None:
    reach, longest = np.abs(points).max() / (1 + 1e-6), max(shape)
    in_pixels = reach <= 0.5 or (reach <= 1 and points.min() >= 0)
    in_radians = reach <= np.pi or (reach <= 2 * np.pi and points.min() >= 0)
    if ((-points.min(axis=0) > _WELL_BEYOND * np.array(shape) + 1) & (np.array(shape) > 1)).any():
        return (
            f"points reach {reach:.3g}, but a signal of shape {shape} has frequencies of up to "
            "half its size, and higher ones wrap around: scale the points, or enlarge shape"
        )
    if np.array_equal(points, np.round(points)):
        return None
    if in_pixels and longest >= _LONG_ENOUGH_FOR_PIXELS:
        unit, factor = "cycles a pixel", "shape"
    elif in_radians and longest >= (_LONG_ENOUGH_FOR_RADIANS if reach < 3 else 16):
        unit, factor = "radians", "shape / 2π"
    else:
        return None
    return (
        f"points reach only {reach:.3g}, so they look like {unit}. They must be in cycles over "
        f"the whole signal, up to ±{longest / 2:g} here: multiply them by {factor}"
    )
