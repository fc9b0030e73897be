"""Fits on a support, one cache-sized tile of the spectrum at a time; see `_operators.tiling`."""

from typing import NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._fftw import Handle, execute
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import inner, like, narrowed, part_for, squared_norm
from tlambda.kernels._spectrum import clear


class Tiles(NamedTuple):
    places: Array  # scratch: for each entry, its place in the tile and those of its turns
    phases: Array  # scratch
    tile: Array
    reals: Array  # the same memory
    forward: Handle
    backward: Handle
    masks: Array  # one row a tile
    weights: Array
    turns: Array  # A phase is the product of two of these: one table would be as long as a signal.
    geometry: tuple[int, int, int, int, int, int, int]
    starts: Array  # of each tile's part of the next two
    sources: Array  # for each sampled frequency, its place in the tile and its sample
    factors: Array  # on the sample's real and imaginary part


@helper
def _place(tiles: Tiles, at: Array, count: int) -> None:
    width, pitch, slab, split, size, tile_width, tile_pitch = tiles.geometry
    for k in range(count):
        flat = at[k] - at[k] // pitch * (pitch - width)
        row, wrapped = flat // slab, flat % size
        tiles.places[k, 0] = wrapped + wrapped // tile_width * (tile_pitch - tile_width)
        tiles.places[k, 1], tiles.places[k, 2] = row % split, split + row // split


@helper
def _sample(tiles: Tiles, number: int, vector: Array, count: int) -> None:
    """Leave the vector's spectrum in the tile, with zeros where it is not sampled."""
    tile, places, turns, mask = tiles.tile, tiles.places, tiles.turns[number], tiles.masks[number]
    clear(tiles.reals)
    for k in range(count):
        phase = tiles.phases[k] = turns[places[k, 1]] * turns[places[k, 2]]
        tile[places[k, 0]] += narrowed(tile, vector[k]) * phase
    execute(tiles.forward)
    for i in range(tiles.reals.size):
        tiles.reals[i] *= like(tiles.reals, mask[np.uint64(i)])


@helper
def _add_back(tiles: Tiles, weight: float, count: int, out: Array) -> None:
    execute(tiles.backward)
    for k in range(count):
        entry = tiles.tile[tiles.places[k, 0]] * tiles.phases[k].conjugate()
        out[k] += weight * part_for(out, entry)


@kernel
def tiled_sweep(
    tiles: Tiles, at: Array, is_free: Array, r: Array, step: Array, count: int, slope: Array
) -> float:
    """Fit A·step to r by moving its free entries after each tile, as in Kaczmarz's method.

    That gains as much as several steps of conjugate gradients. Once the tiles' misfits stop
    falling, the moves shrink, and so average out what is left. Returns about that misfit.
    """
    _place(tiles, at, count)
    last_level, damping, sample_count = np.inf, 1.0, 0.0
    for number in range(tiles.masks.shape[0]):
        first, end, misfit = tiles.starts[number], tiles.starts[number + 1], 0.0
        if first == end:
            continue
        _sample(tiles, number, step, count)
        for i in range(first, end):
            place, sample = tiles.sources[i, 0], np.uint64(2 * tiles.sources[i, 1])
            real, imag = r[sample], r[sample + np.uint64(1)]
            wanted = complex(real * tiles.factors[i, 0], imag * tiles.factors[i, 1])
            left = tiles.tile[place] = tiles.tile[place] - narrowed(tiles.tile, wanted)
            misfit += inner(left, left)
        clear(slope[:count])
        _add_back(tiles, tiles.weights[number], count, slope)
        for k in range(count):
            slope[k] *= is_free[k]
        share, level = (end - first) / count, misfit / (end - first)
        if damping > 1 or level * (1 + min(share, 1) / 4) > last_level:
            damping += share / (1 + share)
        length = tiles.weights[number] * misfit / (damping * squared_norm(slope, count))
        for k in range(count if length < np.inf else 0):
            step[k] -= length * slope[k]
        last_level, sample_count = level, sample_count + tiles.weights[number] * (end - first)
    return last_level * sample_count
