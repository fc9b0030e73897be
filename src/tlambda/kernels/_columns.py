"""Products with a dense matrix that is stored one column a row."""

from typing import Any

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import narrowed, squared_norm


@helper
def subtract_columns(columns: Array, at: Array, values: Array, count: int, out: Array) -> None:
    """out −= Σₖ values[k]·columns[at[k]]."""
    # Two columns a pass: the loop is bound by its loads and stores of `out`.
    for k in range(0, count, 2):
        second = min(k + 1, count - 1)
        p, q = columns[at[k]], columns[at[second]]
        of_p, of_q = narrowed(out, values[k]), narrowed(out, values[second] * (second - k))
        for i in range(p.size):
            out[i] -= of_p * p[i] + of_q * q[i]


@helper
def dot(column: Array, vector: Array) -> Any:
    """conj(column)·vector."""
    total = narrowed(column, 0.0)
    for i in range(column.size):
        total += column[i].conjugate() * vector[i]
    return total


@helper
def dot_all(columns: Array, vector: Array, out: Array) -> None:
    for j in range(columns.shape[0]):
        out[j] = dot(columns[j], vector)


@kernel
def combine_columns(columns: Array, at: Array, values: Array, count: int, out: Array) -> None:
    for i in range(out.size):
        out[i] = 0
    subtract_columns(columns, at, values, count, out)
    for i in range(out.size):
        out[i] = -out[i]


@kernel
def remainders(
    columns: Array,
    indices: Array,
    values: Array,
    counts: Array,
    c: Array,
    out: Array,
    misfits: Array,
) -> None:
    """Write c − Aa and its squared norm, for each row."""
    for row in range(counts.size):
        r = out[row]
        for i in range(r.size):
            r[i] = c[row, i]
        subtract_columns(columns, indices[row], values[row], counts[row], r)
        misfits[row] = squared_norm(r, r.size)
