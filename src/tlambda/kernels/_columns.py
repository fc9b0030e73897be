"""Products with a dense matrix that is stored one column a row."""

from typing import Any, NamedTuple

import numpy as np

from tlambda._scratch import CACHE_LINE, aligned_zeros
from tlambda._types import Array
from tlambda.kernels._address import addressable
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._lanes import load, power, store, total, width, zeros
from tlambda.kernels._rows import normalise
from tlambda.kernels._scalars import narrowed
from tlambda.kernels._view import DENSE, FORWARD, WHOLE_ADJOINT, View


class Survey(NamedTuple):
    factors: Array  # what each column was multiplied by: 0 for zeros, NaN if it is not finite
    fingerprints: Array  # their products with a probe
    energies: Array  # of the rows


@helper
def combine_columns(columns: Array, at: Array, values: Array, count: int, out: Array) -> None:
    """out = Σₖ values[k]·columns[at[k]]."""
    for i in range(out.size):
        out[i] = 0
    # Two columns a pass: the loop is bound by its loads and stores of `out`.
    for k in range(0, count, 2):
        second = min(k + 1, count - 1)
        p, q = columns[at[k]], columns[at[second]]
        of_p, of_q = narrowed(out, values[k]), narrowed(out, values[second] * (second - k))
        for i in range(p.size):
            out[i] += of_p * p[i] + of_q * q[i]


@helper
def dot(column: Array, vector: Array) -> Any:
    """conj(column)·vector."""
    product = narrowed(column, 0.0)
    for i in range(column.size):
        product += column[i].conjugate() * vector[i]
    return product


@helper
def dot_all(columns: Array, vector: Array, out: Array) -> None:
    for j in range(columns.shape[0]):
        out[j] = dot(columns[j], vector)


@helper
def remainder(columns: Array, at: Array, values: Array, count: int, c: Array, r: Array) -> float:
    """r = c − Σₖ values[k]·columns[at[k]], for lengths that are whole lanes. Returns ‖r‖²."""
    squares = power(zeros(r))
    for block in range(0, r.size, width(r)):
        left = load(c, block)
        for k in range(count):
            left -= load(columns, at[k] * r.size + block) * values[k]
        store(r, block, left)
        squares += power(left)
    return total(squares)


def by_measurement(columns: Array) -> Array:
    """The conjugate transpose. With a cache line between them, its rows evict each other less."""
    rows = aligned_zeros((columns.shape[1], len(columns) + CACHE_LINE // 4), columns.dtype)
    np.conjugate(columns.T, out=rows[:, : len(columns)])
    return rows


@helper
def correlate(columns: Array, adjoint: Array, c: Array, given: Array, z: Array) -> None:
    """Write the products of some rows of c with all columns to z, which has an even length.

    `adjoint` is empty, or `by_measurement`. BLAS would take a return to Python for each block of
    rows that fits the cache, which costs more than the product.
    """
    (m, pitch), n = adjoint.shape, z.shape[1]
    for row in range(len(c)):
        for i in range(given.shape[1]):
            given[row, i] = c[row, i]
        if m == 0:
            dot_all(columns, given[row], z[row])
    for block in range(0, n if m else 0, width(z)):
        for row in range(0, len(c), 2):
            upper, lower = zeros(z), zeros(z)
            for i in range(m):
                entries = load(adjoint, i * pitch + block)
                upper, lower = upper + entries * given[row, i], lower + entries * given[row + 1, i]
            store(z, row * n + block, upper)
            store(z, (row + 1) * n + block, lower)


@kernel
def to_unit_norm(given: Array, probe: Array, wide: Array, narrow: Array, out: Survey) -> None:
    """Store columns of reals in one pass: a matrix may serve only one problem.

    If none are given, they are in `wide`.
    """
    for j in range(out.factors.size):
        column, product = wide[j], 0.0
        scale, norm = normalise(given[j], column) if given.size else normalise(column, column)
        out.factors[j] = 1 / scale / norm if norm else 0.0
        for i in range(probe.size if 0 < norm != 1 else 0):
            column[i] /= norm
        for i in range(probe.size):
            narrow[j, i] = np.float32(column[i])
            out.energies[i] += column[i] * column[i]
            product += column[i] * probe[i]
        out.fingerprints[j] = product


@addressable
def column_product(
    request: Array, view: View, wide: Array, narrow: Array, positions: Array, spare: Array
) -> None:
    """`positions` are the numbers up to n, and `spare` is room for a narrow column."""
    samples, task, count = view.samples.view(wide.dtype), request[0].task, request[0].count
    if task == FORWARD and count == DENSE:
        combine_columns(narrow, positions, view.signal, positions.size, spare)
        for i in range(samples.size):
            samples[i] = spare[i] if i < spare.size else 0
    elif task == FORWARD:  # A few columns cost little in any precision.
        combine_columns(wide, view.at, view.entries, count, samples)
    else:
        for k in range(count):
            view.entries[k] = dot(wide[view.at[k]], samples)
    if task == WHOLE_ADJOINT:
        for i in range(spare.size):
            spare[i] = samples[i]
        dot_all(narrow, spare, view.signal)
