"""Entries of the Gram matrix G = A*A, whatever the operator."""

from typing import NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._address import call_python
from tlambda.kernels._columns import dot, dot_all
from tlambda.kernels._jit import helper


class Gram(NamedTuple):
    """Where they come from: the first of these that is not empty."""

    table: Array
    columns: Array
    psf: Array  # G is the cyclic convolution with this point-spread function,
    geometry: tuple[int, int, int]  # which has this height, width and pitch
    fetch: int  # the `id` of a Python function that writes a whole row


@helper
def gram_row(gram: Gram, j: int, out: Array) -> None:
    """Write A* times atom j, for a source that is no table."""
    if gram.columns.shape[0] > 0:
        dot_all(gram.columns, gram.columns[j], out)
        return
    if gram.psf.size == 0:
        call_python(gram.fetch, j, j)
        return
    height, length, pitch = gram.geometry
    lines, column, row = gram.psf.size // pitch, j % pitch, j // pitch % height
    for line in range(lines):
        shifted = line - j // pitch + (height if line % height < row else 0)
        source, target = gram.psf[shifted % lines * pitch :], out[line * pitch :]
        for i in range(column):
            target[i] = source[np.uint64(length - column + i)]
        for i in range(length - column):
            target[np.uint64(column + i)] = source[i]


@helper
def locate(gram: Gram, position: int, places: Array, slot: int) -> None:
    """Note a position, its row and its column in `places`, which has a fourth row of scratch."""
    height, _, pitch = gram.geometry
    places[0, slot], places[1, slot] = position, position // pitch % height
    places[2, slot] = position % pitch


@helper
def gram_entries(gram: Gram, places: Array, own: int, first: int, end: int, out: Array) -> None:
    """Write G between the slots from `first` to `end` and slot `own`."""
    position, row, column = places[0, own], places[1, own], places[2, own]
    positions, rows, columns = places[0][first:], places[1][first:], places[2][first:]
    offsets, count = places[3], end - first
    if gram.psf.size == 0:
        for k in range(count):
            if gram.table.shape[0] > 0:
                out[k] = gram.table[position, positions[k]]
            else:
                out[k] = dot(gram.columns[positions[k]], gram.columns[position])
        return
    height, width, pitch = gram.geometry
    # Two loops, as one that reads from a table does not vectorise.
    for k in range(count):
        offset = np.int32(positions[k] - position)
        offset = np.int32(offset + width) if columns[k] < column else offset
        offset = np.int32(offset + height * pitch) if rows[k] < row else offset
        offsets[k] = np.int32(offset + gram.psf.size) if offset < 0 else offset
    for k in range(count):
        out[k] = gram.psf[np.uint32(offsets[k])]
