"""A*A for Fourier samples off the grid: a convolution, on a grid of twice the size."""

import math

import numpy as np

from tlambda._operators import fftw
from tlambda._operators.nonuniform import Nufft
from tlambda._pyfftw import pyfftw
from tlambda._scratch import CACHE_LINE, aligned_zeros
from tlambda._types import Array, Shape

_TOLERANCE = 1e-6  # about that of the transforms, which run in single precision
_LINE_ENTRIES = CACHE_LINE // 8


class Toeplitz:
    """One thread's buffer and plans. No line that is all padding is ever transformed."""

    def __init__(self, shape: Shape) -> None:
        self._grid = grid = tuple(pyfftw.next_fast_len(2 * n - 1) for n in shape)
        # An odd number of cache lines a row, or the entries of a column evict each other.
        pitch = (math.ceil(grid[-1] / _LINE_ENTRIES) | 1) * _LINE_ENTRIES
        self._buffer = aligned_zeros((*grid[:-1], pitch), np.complex64)
        whole, inside = self._buffer[..., : grid[-1]], tuple(map(slice, shape))
        parts = [whole[inside[:axis]] for axis in range(len(shape))]
        self._forward, self._backward = (
            [fftw.plan(part, part, (axis,), inverse) for axis, part in enumerate(parts)]
            for inverse in (False, True)
        )
        self.window = whole[inside]

    def transfer(self, angles: Array, gain: float) -> Array:
        """What `convolve` takes for the samples at `angles`, which each have this gain."""
        nufft = Nufft(angles, self._grid, np.dtype(complex), _TOLERANCE, gain**2)
        spread = nufft.rmatvec(np.ones(len(angles))).reshape(self._grid)
        factors = np.zeros(self._buffer.shape, np.float32)
        factors[..., : self._grid[-1]] = np.fft.fftn(np.fft.ifftshift(spread), norm="forward").real
        return factors.repeat(2, axis=-1)

    def convolve(self, x: Array, factor: Array | float, transfer: Array) -> Array:
        """A*A(factor·x), as scratch."""
        self._buffer.fill(0)
        np.multiply(x, factor, out=self.window)
        for plan in reversed(self._forward):
            plan()
        reals = self._buffer.view(np.float32)
        reals *= transfer
        for plan in self._backward:
            plan()
        return self.window
