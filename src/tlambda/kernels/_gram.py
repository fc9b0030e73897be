"""A*A on a support, as a lower triangle packed by rows: (i, j ≤ i) is at i(i + 1)/2 + j."""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel


@helper
def _row_start(i: int) -> int:
    return i * (i + 1) >> 1


@kernel
def gram_from_psf(
    psf: Array,
    height: int,
    width: int,
    pitch: int,
    indices: Array,
    counts: Array,
    scratch: Array,
    out: Array,
) -> None:
    """Look up the point-spread function at the cyclic difference of two positions."""
    columns, rows, offsets = scratch[0], scratch[1], scratch[2]
    for problem in range(counts.size):
        positions = indices[problem]
        for i in range(counts[problem]):
            position = positions[i]
            column = columns[i] = position % pitch
            row = rows[i] = position // pitch % height
            # Positions ascend, so the first axis never wraps.
            for j in range(i + 1):
                wrap = (width if column < columns[j] else 0) + (
                    height * pitch if row < rows[j] else 0
                )
                offsets[j] = position - positions[j] + wrap
            entries = out[problem][_row_start(i) :]
            for j in range(i + 1):
                entries[j] = psf[np.uint64(offsets[j])]


@kernel
def gram_from_table(gram: Array, indices: Array, counts: Array, out: Array) -> None:
    for problem in range(counts.size):
        positions = indices[problem]
        for i in range(counts[problem]):
            entries, source = out[problem][_row_start(i) :], gram[positions[i]]
            for j in range(i + 1):
                entries[j] = source[np.uint64(positions[j])].conjugate()


@kernel
def gram_from_columns(columns: Array, indices: Array, counts: Array, out: Array) -> None:
    for problem in range(counts.size):
        positions = indices[problem]
        for i in range(counts[problem]):
            entries, left = out[problem][_row_start(i) :], columns[positions[i]]
            for j in range(i + 1):
                right = columns[positions[j]]
                total = left[0].conjugate() * right[0]
                for k in range(1, left.size):
                    total += left[k].conjugate() * right[k]
                entries[j] = total


@helper
def gram_product(triangle: Array, vector: Array, count: int, out: Array) -> None:
    """out = G·vector, reading each stored entry once for both halves of G."""
    for i in range(count):
        entries, weight = triangle[_row_start(i) :], vector[i]
        total = entries[i] * weight
        for j in range(i):
            total += entries[j] * vector[j]
            out[j] += entries[j].conjugate() * weight
        out[i] = total
