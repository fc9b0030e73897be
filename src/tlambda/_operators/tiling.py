"""Fits on a support, for Fourier samples of a signal that does not fit in the cache.

The frequencies whose first index is p modulo R are the whole spectrum of a *tile*: the signal,
turned by a phase and wrapped around R times along its first axis. A sparse signal wraps cheaply,
so each tile is filled, transformed, masked and read back while it is in the cache, and no array
of the signal's size is touched. For a real signal, tile R − p repeats tile p.
"""

import functools
import math
from typing import Any

import numpy as np

from tlambda._operators.fourier_frame import FourierFrame, mirrored
from tlambda._operators.grid import Grid, Transform
from tlambda._scratch import ThreadScratch
from tlambda._types import Array, Shape
from tlambda.kernels._tiles import Tiles

_TILE_ENTRIES = 1 << 15
_FEWEST_TILES = 8
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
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
    def __init__(self, frame: FourierFrame) -> None:
        self._frame, self.count = frame, tile_count(frame.shape)

    def tiles(self, capacity: int, scratch: ThreadScratch) -> Tiles:
        """This thread's, for supports of up to this size."""
        places, phases = np.empty((capacity, 3), np.uint32), np.empty(capacity, _DTYPE)
        transform = scratch.get("tile", lambda: Transform(self._grid, 1))
        (tile,), (forward, backward) = transform.signal, (plan.handle for plan in transform.plans)
        return Tiles(places, phases, tile, transform.reals, forward, backward, *self._tables)

    @functools.cached_property
    def _grid(self) -> Grid:
        height, *rest = self._frame.shape
        return Grid((height // self.count, *rest), _DTYPE, "complex")

    @functools.cached_property
    def _tables(self) -> Any:
        shape, count, grid = self._frame.shape, self.count, self._grid
        height, is_real = shape[0], self._frame.dtype.kind != "c"
        numbers = np.arange(count // 2 + 1 if is_real else count)
        # Neighbouring tiles turn entries alike, so a sweep gains most by leaping between them.
        numbers = numbers[np.argsort(numbers * _GOLDEN_RATIO % 1)]
        weights = (1 + (is_real & (2 * numbers % count != 0))) / math.prod(shape)

        owners, sources, factors = self._samples(numbers)
        masks = np.zeros((numbers.size, grid.length), np.uint8)
        masks[owners, sources[:, 0]] = 1
        starts = np.searchsorted(owners, np.arange(numbers.size + 1))

        split = math.isqrt(height)
        rows = np.concatenate([np.arange(split), np.arange(0, height, split)])
        turns = np.exp(-2j * np.pi * (np.outer(numbers, rows) % height / height)).astype(_DTYPE)
        signal = (shape[-1], self._frame.grid.pitch, math.prod(shape[1:]), split)
        tile = (math.prod(grid.shape), grid.shape[-1], grid.pitch)
        return masks.repeat(2, axis=1), weights, turns, signal + tile, starts, sources, factors

    def _samples(self, numbers: Array) -> tuple[Array, Array, Array]:
        """The sampled frequencies of these tiles in turn: their tiles, sources and factors."""
        frame, shape, length = self._frame, self._frame.shape, self._grid.length
        frequencies, slots = frame.frequencies, frame.slots
        factors = (frame.to_data * (math.sqrt(math.prod(shape)) / frame.gain)).astype(np.float32)
        if frame.dtype.kind != "c":
            frequencies = np.concatenate([frequencies, mirrored(shape, frequencies)])
            slots, factors = (
                np.tile(slots, 2),
                np.concatenate([factors, factors * np.array([1, -1], np.int8)]),
            )
        row, *rest = np.unravel_index(frequencies, shape)
        order = np.full(self.count, numbers.size)
        order[numbers] = np.arange(numbers.size)
        row, owners = row // self.count, order[row % self.count]
        places = self._grid.spectrum_positions([row, *rest])
        keys, kept = np.unique(owners * length + places, return_index=True)
        kept = kept[keys < numbers.size * length]
        sources = np.stack([places[kept], slots[kept]], axis=1).astype(np.uint32)
        return owners[kept], sources, factors[kept]
