"""Sets whose work is done by BLAS and LAPACK, through calls that `_lapack.prepared` has made.

Such a call works on buffers of its own. LAPACK reads them by columns, and so sees the transpose.
"""

from typing import Any

import numpy as np

from tlambda._types import Array
from tlambda.kernels._address import addressable
from tlambda.kernels._c_calls import call_c
from tlambda.kernels._jit import helper
from tlambda.kernels._scalars import like
from tlambda.kernels._vectors import copy, fill, is_finite


@addressable
def by_two_products(
    x: Array, out: Array, signal: Array, samples: Array, c: Array, first: Any, second: Any
) -> None:
    """For reals: put x in `signal` and c in `samples`, make both calls, and read `signal`."""
    copy(x, signal)
    copy(c, samples)
    call_c(first)
    call_c(second)
    copy(signal, out)


@helper
def _require_success(info: Array) -> None:
    if info[0] != 0:
        raise ArithmeticError("LAPACK's decomposition of the iterate did not converge")


@addressable
def onto_rank(
    x: Array, out: Array, matrix: Array, factors: tuple[Array, Array], calls: Any, info: Array
) -> None:
    """For reals. The factors are the largest singular values, and a singular vector of each."""
    values, vectors = factors
    if not is_finite(x):  # LAPACK may never return.
        fill(out, np.nan)
        return
    copy(x, matrix)
    call_c(calls[0])
    _require_success(info)
    for k in range(len(vectors)):
        for i in range(vectors.shape[1]):
            vectors[k, i] *= values[k]
    call_c(calls[1])
    copy(matrix, out)


@addressable
def onto_semidefinite(
    x: Array, out: Array, buffers: tuple[Array, Array, Array], calls: Any, info: Array
) -> None:
    """Points are square. `values` are the last eigenvalues, whose vectors are the last rows."""
    (matrix, values, product), size, half = buffers, len(x), like(x, 0.5)
    for i in range(size):
        if not is_finite(x[i]):
            fill(out[i], np.nan)
            return
        for j in range(i, size):
            matrix[i, j] = half * x[i, j] + half * x[j, i].conjugate()
    call_c(calls[0])
    _require_success(info)
    for k in range(values.size):
        root = np.sqrt(values[k]) if values[k] > 0 else like(x, 0.0)
        for i in range(size):
            matrix[size - values.size + k, i] *= root
    call_c(calls[1])
    for i in range(size):
        for j in range(i, size):
            out[j, i] = product[i, j].conjugate()
            out[i, j] = product[i, j]
