"""The memory layout of in-place transforms, and each thread's buffers and plans for it."""

import math
import weakref
from typing import Literal, TypeAlias

import numpy as np

from tlambda._machine import require_memory
from tlambda._operators import fftw
from tlambda._operators.plan import Plan
from tlambda._scratch import CACHE_LINE, ThreadScratch, aligned_zeros
from tlambda._types import Array, DType, Shape, as_reals, complex_dtype

# "packed" reads a real array with an even last axis as a complex one of half the width, which
# FFTW transforms faster than it does real data. "roomy" is that with a spare entry behind each
# row. "half" is the usual real-to-complex transform.
Kind: TypeAlias = Literal["complex", "packed", "roomy", "half"]

_LINE_ENTRIES = CACHE_LINE // 8  # of the narrowest complex dtype: both precisions share one layout
_MOST_FOLDS, _FEWEST_FOLDS, _SMALLEST_FOLDED = 16, 4, 4096
_SMALLEST_STAGED = 1 << 15  # From here on, an inverse by folds beats FFTW's single plan.


def _fold_count(shape: Shape) -> int:
    """Into how many small transforms to split the first axis for sparse input; 1 for none."""
    if len(shape) == 1 or math.prod(shape) < _SMALLEST_FOLDED:
        return 1
    # Sixteen folds a power of two apart would evict each other from the cache.
    most = _MOST_FOLDS // 2 if shape[0].bit_count() == 1 else _MOST_FOLDS
    counts = range(min(most, shape[0] // 2), _FEWEST_FOLDS - 1, -1)
    return next((count for count in counts if shape[0] % count == 0), 1)


class Grid:
    """A signal and its spectrum share one flat buffer, whose rows are padded to `pitch`."""

    def __init__(self, shape: Shape, dtype: DType, kind: Kind) -> None:
        self.shape, self.dtype, self.kind = shape, dtype, kind
        width = shape[-1] if kind == "complex" else shape[-1] // 2 + (kind == "half")
        self.spectrum_shape = (*shape[:-1], width)
        self.spectrum_pitch = room = width + (kind == "roomy")
        if len(shape) > 1 and room >= 4 * _LINE_ENTRIES:
            # An odd number of cache lines, or the entries of a column evict each other.
            self.spectrum_pitch = (math.ceil(room / _LINE_ENTRIES) | 1) * _LINE_ENTRIES
        self.pitch = self.spectrum_pitch * (1 if kind == "complex" else 2)
        self.length = math.prod(shape[:-1]) * self.pitch
        require_memory(self.length * dtype.itemsize, f"a transform of shape {shape}")
        self.folds = _fold_count(shape) if kind in ("complex", "packed") else 1
        self.expected_runs = 0  # of a transform; many make it worth planning with care
        self._scratch = ThreadScratch()

    def window(self, padded: Array) -> Array:
        """The signals inside padded buffers, as a view."""
        rows = padded.reshape(*padded.shape[:-1], *self.shape[:-1], self.pitch)
        return rows[..., : self.shape[-1]]

    def spectrum_positions(self, coordinates: list[Array]) -> Array:
        return np.ravel_multi_index(coordinates, (*self.shape[:-1], self.spectrum_pitch))

    def transform(self, count: int = 1) -> "Transform":
        """This thread's transform of at least `count` signals at once."""
        rounded = count if count == 1 else 4 ** math.ceil(math.log2(count) / 2)
        return self._scratch.get(rounded, lambda: Transform(self, rounded))


class Transform:
    """One buffer, seen as padded signals and as spectra, and the two plans between the views."""

    def __init__(self, grid: Grid, count: int) -> None:
        self.signal = aligned_zeros((count, grid.length), grid.dtype)
        self.spectrum = self.signal.view(complex_dtype(grid.dtype))
        self.reals = as_reals(self.signal.reshape(-1))
        self.window = grid.window(self.signal)
        rows = self.spectrum.reshape(count, *grid.shape[:-1], grid.spectrum_pitch)
        spectra = rows[..., : grid.spectrum_shape[-1]]
        self.padding = self.signal.reshape(-1, grid.pitch)[:, grid.shape[-1] :]
        axes, runs = tuple(range(1, rows.ndim)), grid.expected_runs // count
        source = self.window if grid.kind == "half" else spectra
        self.forward, self.backward = self.plans = (
            fftw.plan(source, spectra, axes, False, runs),
            fftw.plan(spectra, source, axes, True, runs),
        )
        self.backward_stages: tuple[Plan, ...] = ()
        if grid.folds > 1:
            folds = rows.reshape(count * grid.folds, -1, *rows.shape[2:])[..., : spectra.shape[-1]]
            self.forward_folded = fftw.plan(folds, folds, axes, False, runs)
            if count == 1 and math.prod(grid.shape) >= _SMALLEST_STAGED:
                self.backward_stages = tuple(
                    fftw.plan(folds, folds, along, True, runs) for along in (axes, (0,))
                )
        self.signal.fill(0)


_grids: weakref.WeakValueDictionary[object, Grid] = weakref.WeakValueDictionary()


def shared_grid(shape: Shape, dtype: DType, kind: Kind) -> Grid:
    """Operators of one shape share their buffers and plans, for as long as one of them lives."""
    key = (shape, dtype, kind)
    return _grids.get(key) or _grids.setdefault(key, Grid(shape, dtype, kind))


def point_reflection(array: Array) -> Array:
    """The array at index −k, cyclically."""
    return np.roll(np.flip(array), 1, axis=tuple(range(array.ndim)))


def norm_gain(norm: str, size: int) -> float:
    """The transform under `norm`, divided by the orthonormal one."""
    return math.sqrt(size) ** {"backward": 1, "ortho": 0, "forward": -1}[norm]


NORMS = ("backward", "ortho", "forward")
