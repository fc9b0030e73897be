"""A*A on a support, for Fourier samples of a signal that does not fit in the cache.

The frequencies whose first index is p modulo R are the whole spectrum of a *tile*: the signal,
turned by a phase and wrapped around R times along its first axis. A sparse signal wraps cheaply,
so each tile is filled, transformed, masked and read back while it is in the cache, and no array
of the signal's size is touched. For a real signal, tile R − p repeats tile p.
"""

import functools
import math
from typing import Any

import numpy as np

from tlambda._operators.grid import Grid, Transform, point_reflection
from tlambda._scratch import ThreadScratch
from tlambda._types import Array, Shape, as_reals
from tlambda.kernels._tiles import Tiles

_TILE_ENTRIES = 1 << 15
_FEWEST_TILES = 8
_DTYPE = np.dtype(np.complex64)


def tile_count(shape: Shape) -> int:
    """Into how many tiles to cut the spectrum; 0 where whole transforms are faster."""
    fewest = math.ceil(math.prod(shape) / _TILE_ENTRIES)
    if fewest < _FEWEST_TILES:
        return 0
    counts = range(min(fewest, shape[0]), min(4 * fewest, shape[0]) + 1)
    count = next((count for count in counts if shape[0] % count == 0), 0)
    return count if count >= _FEWEST_TILES else 0


class Tiling:
    def __init__(self, whole: Grid, frequencies: Array) -> None:
        self._whole, self._frequencies = whole, frequencies
        self._count = tile_count(whole.shape)

    def tiles(self, capacity: int, scratch: ThreadScratch) -> Tiles:
        """This thread's, for supports of up to this size."""
        places, phases = np.empty((capacity, 3), np.uint32), np.empty(capacity, _DTYPE)
        if not (capacity and self._count):
            tables = np.empty((0, 0), np.uint8), np.empty(0), np.empty((0, 0), _DTYPE), (1,) * 7
            return Tiles(phases, as_reals(phases), (0, 0), (0, 0), *tables, places, phases)
        transform = scratch.get("tile", lambda: Transform(self._grid, 1))
        handles = transform.plans[0].handle, transform.plans[1].handle
        masks, weights, turns, geometry = self._tables
        buffers = transform.signal[0], transform.reals
        return Tiles(*buffers, *handles, masks, weights, turns, geometry, places, phases)

    @functools.cached_property
    def _grid(self) -> Grid:
        height, *rest = self._whole.shape
        return Grid((height // self._count, *rest), _DTYPE, "complex")

    @functools.cached_property
    def _tables(self) -> tuple[Array, Array, Array, Any]:
        shape, count, grid = self._whole.shape, self._count, self._grid
        height, is_real = shape[0], self._whole.dtype.kind != "c"
        numbers = np.arange(count // 2 + 1 if is_real else count)
        weights = (1 + (is_real & (2 * numbers % count != 0))) / math.prod(shape)

        mask = np.zeros(shape, np.uint8)
        mask.reshape(-1)[self._frequencies] = 1
        if is_real:
            mask |= point_reflection(mask)
        masks = np.zeros((numbers.size, grid.length), np.uint8)
        for number in numbers:
            grid.window(masks[number])[...] = mask[number::count]

        split = math.isqrt(height)
        rows = np.concatenate([np.arange(split), np.arange(0, height, split)])
        turns = np.exp(-2j * np.pi * (np.outer(numbers, rows) % height / height)).astype(_DTYPE)
        signal = (shape[-1], self._whole.pitch, math.prod(shape[1:]), split)
        tile = (math.prod(grid.shape), grid.shape[-1], grid.pitch)
        return masks.repeat(2, axis=1), weights, turns, signal + tile
