"""The terms ‖Wx‖ that ADMM splits off. Signals are problems × channels × a signal.

Each has a `state`, which stands for the split variable d and its scaled dual u, with the problems
along its axis 1. `relax` moves both, and returns the pull W*(d − u − Wx) on the signals.
"""

import functools
import math

import numpy as np

from tlambda._sets.shrinkage import bind_shrinkage
from tlambda._sets.wavelet import Wavelet, long_axes
from tlambda._types import Array, DType, Shape, as_reals, real_dtype
from tlambda.kernels._details import merge_axis, relax_details, split_axis

RELAXATION = 1.7
# Where edges are spared, small details keep the rest, or shading would turn into steps.
MOST_SHRUNK = 0.9
COARSER_LEVEL = 0.25  # Its details count this much of those of the level before.


class Entries:
    """W is the identity. With thresholds of zero, it only keeps the signals from being negative."""

    def __init__(self, shape: Shape, dtype: DType, nonneg: bool) -> None:
        self._nonneg, self._shrink = nonneg, bind_shrinkage(None, shape, dtype, garrote=False)
        self.state, self.shrunk = np.zeros((1, *shape), dtype), np.zeros(shape, dtype)

    def start_at(self, x: Array) -> None:
        """d = x and u = 0."""
        np.multiply(x, 1 - RELAXATION, out=self.state[0])

    def relax(self, x: Array, thresholds: Array) -> Array:
        y = RELAXATION * x + self.state[0]
        self._shrink(np.maximum(y, 0) if self._nonneg else y, thresholds, self.shrunk)
        np.subtract(y, RELAXATION * self.shrunk, out=self.state[0])
        return 2 * self.shrunk - y - x


class Details:
    """W gives a wavelet's undecimated details. Those of one place and level shrink together.

    One level of Haar's is total variation, without a favoured direction.
    """

    def __init__(self, basis: Wavelet, shape: Shape, dtype: DType) -> None:
        self._shape, self._dtype, self._axes = shape, dtype, long_axes(shape[2:])
        self._bank, self._paired = basis._bank().astype(real_dtype(dtype)), dtype.kind == "c"
        levels, size = self.levels(basis, shape[2:]), math.prod(self._axes) * (1 + self._paired)
        zeros = functools.partial(np.zeros, dtype=real_dtype(dtype))
        # Each axis doubles the bands, of which the first is the approximation.
        self._partial = [zeros((2**k, *shape[:2], size)) for k in range(1, len(self._axes))]
        self._bands: Array = zeros((levels, 2 ** len(self._axes), *shape[:2], size))
        self.state = zeros((levels * (2 ** len(self._axes) - 1), *shape[:2], size))
        self._states, self._scratch = np.split(self.state, levels), zeros((2, size))

    @staticmethod
    def levels(basis: Wavelet, shape: Shape) -> int:
        is_variation = basis.levels is None and basis._bank().shape[1] == 2
        return 1 if is_variation else basis._gains(shape).size

    def _passes(self, x: Array, level: int) -> list[tuple[Array, Array, int, int, Array, Array]]:
        """The kernels' arguments for each axis of a level."""
        source = self._bands[level - 1, 0] if level else as_reals(x)
        stages, passes = [source, *self._partial, self._bands[level]], []
        for axis, length in enumerate(self._axes):
            stride = math.prod(self._axes[axis + 1 :]) * (1 + self._paired)
            low, high = stages[axis + 1].reshape(2, -1, length * stride)
            passes.append(
                (stages[axis].reshape(low.shape), self._bank, 1 << level, stride, low, high)
            )
        return passes

    def _analyse(self, x: Array) -> None:
        for level in range(len(self._bands)):
            for arguments in self._passes(x, level):
                split_axis(*arguments)

    def _synthesised(self) -> Array:
        out = np.empty(self._shape, self._dtype)
        self._bands[-1, 0] = 0
        for level in reversed(range(len(self._bands))):
            for arguments in reversed(self._passes(out, level)):
                merge_axis(*arguments)
            if level:
                self._bands[level - 1, 0] *= COARSER_LEVEL
        return out

    def start_at(self, x: Array) -> None:
        """d = Wx and u = 0."""
        self._analyse(x)
        for bands, state in zip(self._bands, self._states, strict=True):
            np.multiply(bands[1:], 1 - RELAXATION, out=state)

    def relax(self, x: Array, thresholds: Array, sharpness: Array) -> Array:
        most_shrunk = np.where(sharpness > 0, MOST_SHRUNK, 1.0)
        self._analyse(x)
        for bands, state in zip(self._bands, self._states, strict=True):
            relax_details(
                bands[1:],
                state,
                thresholds,
                sharpness,
                most_shrunk,
                RELAXATION,
                self._paired,
                self._scratch,
            )
        return self._synthesised()

    def normal(self, x: Array) -> Array:
        """W*Wx."""
        self._analyse(x)
        return self._synthesised()

    def spectrum(self) -> Array:
        """Of W*W, were it to wrap around."""
        total, passed = np.zeros(self._axes), np.ones(self._axes)
        for level in range(len(self._bands)):
            turns = (np.exp(2j * np.pi * 2**level * np.fft.fftfreq(n)) for n in self._axes)
            gains = (np.abs(np.polyval(self._bank[0], z)) ** 2 for z in turns)
            low = passed * math.prod(np.ix_(*gains))
            total, passed = total + COARSER_LEVEL**level * (passed - low), low
        return np.maximum(total, 0).reshape(self._shape[2:])
