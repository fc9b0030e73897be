"""The memory layout of in-place transforms, and each thread's buffers and plans for it."""

import math
import threading
import weakref
from typing import Any, Literal, TypeAlias

import numpy as np

from tlambda._machine import require_memory
from tlambda._operators import fftw
from tlambda._types import Array, DType, Shape, as_reals, complex_dtype

# "packed" reads a real array with an even last axis as a complex one of half the width, which
# FFTW transforms faster than it does real data. "half" is the usual real-to-complex transform.
Kind: TypeAlias = Literal["complex", "packed", "half"]

_CACHE_LINE = 64


def aligned_zeros(shape: Shape, dtype: DType) -> Array:
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


class Grid:
    """A signal and its spectrum share one flat buffer, whose rows are padded to `pitch`."""

    def __init__(self, shape: Shape, dtype: DType, kind: Kind) -> None:
        self.shape, self.dtype, self.kind = shape, dtype, kind
        width = {"complex": shape[-1], "packed": shape[-1] // 2, "half": shape[-1] // 2 + 1}[kind]
        self.spectrum_shape = (*shape[:-1], width)
        self.spectrum_pitch = width
        per_line = _CACHE_LINE // complex_dtype(dtype).itemsize
        if len(shape) > 1 and width >= 4 * per_line:
            # An odd number of cache lines, or the entries of a column evict each other.
            self.spectrum_pitch = (math.ceil(width / per_line) | 1) * per_line
        self.pitch = self.spectrum_pitch * (1 if kind == "complex" else 2)
        self.length = math.prod(shape[:-1]) * self.pitch
        require_memory(self.length * dtype.itemsize, f"a transform of shape {shape}")
        self._local = threading.local()

    def window(self, padded: Array) -> Array:
        """The signals inside padded buffers, as a view."""
        rows = padded.reshape(*padded.shape[:-1], *self.shape[:-1], self.pitch)
        return rows[..., : self.shape[-1]]

    def spectrum_positions(self, coordinates: list[Array]) -> Array:
        return np.ravel_multi_index(coordinates, (*self.shape[:-1], self.spectrum_pitch))

    def transform(self, count: int = 1) -> "Transform":
        """This thread's transform of at least `count` signals at once."""
        known: dict[Any, Transform] = self._local.__dict__
        if count not in known:
            rounded = 4 ** math.ceil(math.log2(count) / 2)
            if rounded not in known:
                known[rounded] = Transform(self, rounded)
            known[count] = known[rounded]
        return known[count]


class Transform:
    """One buffer, seen as padded signals and as spectra, and the two plans between the views."""

    def __init__(self, grid: Grid, count: int) -> None:
        self.signal = aligned_zeros((count, grid.length), grid.dtype)
        self.spectrum = self.signal.view(complex_dtype(grid.dtype))
        self.reals = as_reals(self.signal.reshape(-1))
        self.window = grid.window(self.signal)
        rows = self.spectrum.reshape(count, *grid.shape[:-1], grid.spectrum_pitch)
        self.spectrum_window = rows[..., : grid.spectrum_shape[-1]]
        source = self.window if grid.kind == "half" else self.spectrum_window
        axes = tuple(range(1, source.ndim))
        self.forward = fftw.plan(source, self.spectrum_window, axes, inverse=False)
        self.backward = fftw.plan(self.spectrum_window, source, axes, inverse=True)
        self.padding = self.signal.reshape(-1, grid.pitch)[:, grid.shape[-1] :]
        self.signal.fill(0)


_grids: weakref.WeakValueDictionary[object, Grid] = weakref.WeakValueDictionary()


def shared_grid(shape: Shape, dtype: DType, kind: Kind) -> Grid:
    """Operators of one shape share their buffers and plans, for as long as one of them lives."""
    key = (shape, dtype, kind)
    return _grids.get(key) or _grids.setdefault(key, Grid(shape, dtype, kind))


def norm_gain(norm: str, size: int) -> float:
    """The transform under `norm`, divided by the orthonormal one."""
    return math.sqrt(size) ** {"backward": 1, "ortho": 0, "forward": -1}[norm]


NORMS = ("backward", "ortho", "forward")
