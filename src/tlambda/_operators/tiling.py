"""A*A on a support, for Fourier samples of a signal that does not fit in the cache.

The frequencies whose first index is p modulo R are the whole spectrum of a *tile*: the signal,
turned by a phase and wrapped around R times along its first axis. A sparse signal wraps cheaply,
so each tile is filled, transformed, masked and read back while it is in the cache, and no array
of the signal's size is touched. For a real signal, tile R − p repeats tile p.
"""

import math
from collections.abc import Callable

import numpy as np

from tlambda._operators.grid import point_reflection, shared_grid
from tlambda._types import Array, DType, Shape, complex_dtype
from tlambda.kernels._tiles import gather, keep_measured, spread

_TILE_BYTES = 512 << 10
_FEWEST_TILES = 8


def tile_count(shape: Shape, dtype: DType, s: int) -> int:
    """Into how many tiles to cut the spectrum; 0 where whole transforms are faster."""
    size = math.prod(shape)
    fewest = math.ceil(size * complex_dtype(dtype).itemsize / _TILE_BYTES)
    if fewest < _FEWEST_TILES:
        return 0
    counts = range(min(fewest, shape[0]), min(4 * fewest, shape[0]) + 1)
    count = next((count for count in counts if shape[0] % count == 0), 0)
    return count if count >= _FEWEST_TILES and count * s <= size else 0


class Tiling:
    def __init__(self, shape: Shape, frequencies: Array, dtype: DType) -> None:
        count = tile_count(shape, dtype, 0)
        height, self._slab = shape[0], math.prod(shape[1:])
        self._grid = shared_grid((height // count, *shape[1:]), complex_dtype(dtype), "complex")
        numbers = np.arange(count if dtype.kind == "c" else count // 2 + 1)
        has_twin = (dtype.kind != "c") & (2 * numbers % count != 0)
        self._weights = ((1 + has_twin) / math.prod(shape)).tolist()

        mask = np.zeros(shape, np.uint8)
        mask.reshape(-1)[frequencies] = 1
        if dtype.kind != "c":
            mask |= point_reflection(mask)
        masks = np.zeros((numbers.size, self._grid.length), np.uint8)
        for number in numbers:
            self._grid.window(masks[number])[...] = mask[number::count]
        self._masks = masks.repeat(2, axis=1)  # for real and imaginary parts

        self._split = math.isqrt(height)
        self._coarse, self._fine = (
            np.exp(-2j * np.pi * (np.outer(numbers, rows) % height / height)).astype(
                self._grid.dtype
            )
            for rows in (np.arange(0, height, self._split), np.arange(self._split))
        )

    def product(self, support: Array) -> Callable[[Array], Array]:
        """`Frame.gram_product` for one row with these flat indices, on this thread."""
        grid, transform = self._grid, self._grid.transform()
        wrapped = grid.spectrum_positions(
            list(np.unravel_index(support % math.prod(grid.shape), grid.shape))
        )
        rows = np.divmod(support // self._slab, self._split)
        places = np.stack([wrapped, *rows], axis=1).astype(np.uint32)
        phases, tile = np.empty(support.size, grid.dtype), transform.signal[0]
        tiles = list(zip(self._coarse, self._fine, self._masks, self._weights, strict=True))

        def product(vectors: Array) -> Array:
            out = np.zeros_like(vectors)
            for coarse, fine, mask, weight in tiles:
                spread(vectors[0], places, coarse, fine, phases, tile)
                transform.forward()
                keep_measured(transform.reals, mask)
                transform.backward()
                gather(tile, places, phases, weight, out[0])
            return out

        return product
