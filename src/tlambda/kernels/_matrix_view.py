"""A matrix as kernels see it: its columns, or Python functions that multiply by it."""

from typing import NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._columns import dot, dot_all, subtract_columns
from tlambda.kernels._fftw import Handle, execute
from tlambda.kernels._jit import helper
from tlambda.kernels._scalars import squared_norm
from tlambda.kernels._spectrum import clear


class MatrixView(NamedTuple):
    gradient: Array
    weights: Array
    work: int
    wide: Array  # One column a row. With no rows, the callbacks serve.
    narrow: Array
    table: Array  # A*A in single precision, or no rows
    everything: Array  # 0, 1, …, n − 1
    narrow_samples: Array  # scratch
    signal: Array  # `forward` maps this to `samples`, and `backward` maps those back
    samples: Array
    forward: Handle
    backward: Handle


@helper
def _subtract_image(view: MatrixView, c: Array, r: Array) -> float:
    execute(view.forward)
    for i in range(r.size):
        r[i] = c[i] - view.samples[i]
    return squared_norm(r, r.size)


@helper
def _subtract_narrow(
    columns: Array, at: Array, values: Array, count: int, minus: Array, c: Array, r: Array
) -> float:
    clear(minus)
    subtract_columns(columns, at, values, count, minus)
    for i in range(r.size):
        r[i] = c[i] + minus[i]
    return squared_norm(r, r.size)


def subtract(
    view: MatrixView, at: Array, values: Array, count: int, is_wide: bool, c: Array, r: Array
) -> float:
    c, r = c.view(values.dtype), r.view(values.dtype)
    if view.wide.shape[0] == 0:
        clear(view.signal)
        for k in range(count):
            view.signal[at[k]] = values[k]
        return _subtract_image(view, c, r)
    # A few columns cost little in any precision.
    for i in range(r.size):
        r[i] = c[i]
    subtract_columns(view.wide, at, values, count, r)
    return squared_norm(r, r.size)


def subtract_dense(view: MatrixView, x: Array, c: Array, r: Array) -> float:
    c, r, n = c.view(view.signal.dtype), r.view(view.signal.dtype), view.everything.size
    if view.wide.shape[0] > 0:
        return _subtract_narrow(view.narrow, view.everything, x, n, view.narrow_samples, c, r)
    for j in range(n):
        view.signal[j] = x[j]
    return _subtract_image(view, c, r)


def correlate(
    view: MatrixView, r: Array, is_wide: bool, everywhere: bool, at: Array, count: int, out: Array
) -> None:
    r = r.view(out.dtype)
    if view.wide.shape[0] == 0:
        for i in range(r.size):
            view.samples[i] = r[i]
        execute(view.backward)
        for j in range(view.gradient.size):
            view.gradient[j] = view.signal[j]
        for k in range(count):
            out[k] = view.signal[at[k]]
        return
    if everywhere:
        for i in range(r.size):
            view.narrow_samples[i] = r[i]
        dot_all(view.narrow, view.narrow_samples, view.gradient)
    for k in range(count):
        out[k] = dot(view.wide[at[k]], r)


def locate(view: MatrixView, position: int, places: Array, slot: int) -> None:
    pass


def gram_row(
    view: MatrixView, at: Array, places: Array, own: int, first: int, end: int, out: Array
) -> None:
    for k in range(first, end):
        if view.table.shape[0] > 0:
            out[k - first] = view.table[at[own], at[k]]
        else:
            out[k - first] = dot(view.narrow[at[k]], view.narrow[at[own]])


def fast_product(view: MatrixView, at: Array, vector: Array, count: int, out: Array) -> bool:
    return False


def fast_fit(
    view: MatrixView, at: Array, is_free: Array, r: Array, step: Array, count: int, spare: Array
) -> float:
    return np.inf
