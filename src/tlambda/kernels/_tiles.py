"""A*A on a support, one cache-sized tile of the spectrum at a time; see `_operators.tiling`."""

from typing import NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._fftw import Handle, execute
from tlambda.kernels._jit import helper
from tlambda.kernels._scalars import like, narrowed, part_for
from tlambda.kernels._spectrum import clear


class Tiles(NamedTuple):
    tile: Array
    reals: Array  # the same memory
    forward: Handle
    backward: Handle
    masks: Array  # one row a tile, and none where whole transforms are faster
    weights: Array
    turns: Array  # A phase is the product of two of these: one table would be as long as a signal.
    geometry: tuple[int, int, int, int, int, int, int]
    places: Array  # scratch: for each entry, its place in the tile and those of its turns
    phases: Array  # scratch


@helper
def tiled_product(tiles: Tiles, at: Array, vector: Array, count: int, out: Array) -> bool:
    """Write the product and return True, unless this support is better served otherwise."""
    width, pitch, slab, split, size, tile_width, tile_pitch = tiles.geometry
    if tiles.masks.shape[0] == 0 or count > size:
        return False
    tile, places, phases = tiles.tile, tiles.places, tiles.phases
    for k in range(count):
        flat = at[k] - at[k] // pitch * (pitch - width)
        row, wrapped = flat // slab, flat % size
        places[k, 0] = wrapped + wrapped // tile_width * (tile_pitch - tile_width)
        places[k, 1], places[k, 2] = row % split, split + row // split
        out[k] = 0
    for number in range(tiles.masks.shape[0]):
        turns, mask, weight = tiles.turns[number], tiles.masks[number], tiles.weights[number]
        clear(tiles.reals)
        for k in range(count):
            phase = phases[k] = turns[places[k, 1]] * turns[places[k, 2]]
            tile[places[k, 0]] += narrowed(tile, vector[k]) * phase
        execute(tiles.forward)
        for i in range(tiles.reals.size):
            tiles.reals[i] *= like(tiles.reals, mask[np.uint64(i)])
        execute(tiles.backward)
        for k in range(count):
            out[k] += weight * part_for(out, tile[places[k, 0]] * phases[k].conjugate())
    return True
