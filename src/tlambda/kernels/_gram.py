"""Entries of the Gram matrix G = A*A of Fourier samples."""

from typing import NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper


class Spread(NamedTuple):
    psf: Array  # G is the cyclic convolution with this point-spread function, unless it is empty.
    geometry: tuple[int, int, int] = 1, 1, 1  # its height, width and pitch


@helper
def spread_row(spread: Spread, j: int, out: Array) -> None:
    """Write A* times atom j."""
    height, length, pitch = spread.geometry
    lines, column, row = spread.psf.size // pitch, j % pitch, j // pitch % height
    for line in range(lines):
        shifted = line - j // pitch + (height if line % height < row else 0)
        source, target = spread.psf[shifted % lines * pitch :], out[line * pitch :]
        for i in range(column):
            target[i] = source[np.uint64(length - column + i)]
        for i in range(length - column):
            target[np.uint64(column + i)] = source[i]


@helper
def locate(spread: Spread, position: int, places: Array, slot: int) -> None:
    """Note a position, its row and its column in `places`, which has a fourth row of scratch."""
    height, _, pitch = spread.geometry
    places[0, slot], places[1, slot] = position, position // pitch % height
    places[2, slot] = position % pitch


@helper
def spread_entries(
    spread: Spread, places: Array, own: int, first: int, end: int, out: Array
) -> None:
    """Write G between the slots from `first` to `end` and slot `own`."""
    position, row, column = places[0, own], places[1, own], places[2, own]
    positions, rows, columns = places[0][first:], places[1][first:], places[2][first:]
    offsets, (height, width, pitch) = places[3], spread.geometry
    # Two loops, as one that reads from a table does not vectorise.
    for k in range(end - first):
        offset = np.int32(positions[k] - position)
        offset = np.int32(offset + width) if columns[k] < column else offset
        offset = np.int32(offset + height * pitch) if rows[k] < row else offset
        offsets[k] = np.int32(offset + spread.psf.size) if offset < 0 else offset
    for k in range(end - first):
        out[k] = spread.psf[np.uint32(offsets[k])]
