"""The formula as written, for two maps that are called by address.

`buffers` has a row each for x, y, the reflected point and a, of which `size` reals are in use.
"""

from typing import Any

import numpy as np

from tlambda._types import Array
from tlambda.kernels._address import addressable, call
from tlambda.kernels._jit import helper
from tlambda.kernels._loop import ANGLE, NOTHING
from tlambda.kernels._scalars import like
from tlambda.kernels._vectors import copy, distance, gain_for, peak

X, Y, REFLECTED, A = range(1, 5)  # The rows around keep other threads' writes away.


@helper
def buffer_rows(buffers: Array, size: int) -> tuple[Array, Array, Array, Array]:
    return buffers[X][:size], buffers[Y][:size], buffers[REFLECTED][:size], buffers[A][:size]


@helper
def _advance(runs: Array, rows: Any, of: Any, gain: float, angle: int | None) -> None:
    """Update x and measure the step, in one pass. Numba compiles a loop for either `angle`."""
    run, unit, (x, y, a) = runs[0], 1 / gain, rows
    changes = sizes = answers = normals = aparts = products = 0.0
    for i in range(x.size):
        if angle is not None:
            normal, apart = gain * np.float64(x[i] - y[i]), gain * np.float64(a[i] - y[i])
            normals += normal * normal
            aparts += apart * apart
            products += normal * apart
        new = of[0] * a[i] + of[1] * y[i] + of[2] * x[i]
        change, size = gain * np.float64(new - x[i]), gain * np.float64(new)
        answer = gain * np.float64(a[i])
        changes += change * change
        sizes += size * size
        answers += answer * answer
        x[i] = new
    run.change, run.size = unit * np.sqrt(changes), unit * np.sqrt(sizes)
    run.answer_size = unit * np.sqrt(answers)
    if angle is not None:
        normal, apart = np.sqrt(normals), np.sqrt(aparts)
        run.normal, run.apart = unit * normal, unit * apart
        run.cosine = products / (normal * apart) if normal * apart > 0 else 0.0


@addressable
def two_sets_step(runs: Array, buffers: Array, size: int, outer: int, inner: int) -> None:
    run, (x, y, reflected, a) = runs[0], buffer_rows(buffers, size)
    call(inner, (x, y))
    of_y, of_x = like(x, run.c1), like(x, run.c2)
    for i in range(x.size):
        reflected[i] = of_y * y[i] + of_x * x[i]
    call(outer, (reflected, a))
    of = like(x, run.c3), like(x, run.c4), like(x, run.c5)
    if run.measures == NOTHING:
        for i in range(x.size):
            x[i] = of[0] * a[i] + of[1] * y[i] + of[2] * x[i]
        return
    gain = gain_for(run.size if run.size > 0 else max(max(peak(x), peak(y)), peak(a)))
    if run.measures == ANGLE:
        _advance(runs, (x, y, a), of, gain, run.measures)
    else:
        _advance(runs, (x, y, a), of, gain, None)


@addressable
def two_sets_gap(runs: Array, buffers: Array, size: int, outer: int, inner: int) -> None:
    x, y, nearest, _ = buffer_rows(buffers, size)
    call(inner, (x, y))
    call(outer, (y, nearest))
    runs[0].gap = distance(y, nearest)


@addressable
def keep_answer(runs: Array, buffers: Array, kept: Array) -> None:
    copy(buffers[A][: kept.size], kept)


@addressable
def go_back(runs: Array, buffers: Array, kept: Array, inner: int) -> None:
    """x ← T₂ of the kept answer."""
    call(inner, (kept, buffers[X][: kept.size]))
