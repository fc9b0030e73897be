"""Whole runs of phase retrieval steps, transforms included.

Images are viewed as reals, in the padded layout of their transform. The constraint is a flag for
each real, `kept`, and a least value, `floor`.
"""

from typing import Any

import numpy as np

from tlambda._types import Array
from tlambda.kernels._fftw import execute
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._magnitude import impose_magnitudes
from tlambda.kernels._packing import repack
from tlambda.kernels._scalars import like
from tlambda.kernels._select import MODULUS, select_again
from tlambda.kernels._update import combine

STEPS_BETWEEN_LOOKS = 4

# The entries of `seen`: ‖x⁺ − x‖, ‖x⁺‖, the share of y's power where a is not zero, ‖a − y‖, and
# the least ‖a − y‖ so far.
CHANGE, SIZE, SHARE, APART, CLOSEST = range(5)


@helper
def _copy(source: Array, out: Array) -> None:
    for i in range(source.size):
        out[i] = source[i]


@helper
def _to_magnitudes(buffer: Array, projection: Any) -> None:
    forward, backward, repacking, targets, gain, free_factor, width, pitch = projection
    rows, real_rows, mirrors, turns, spare, real_spare = repacking
    for direction in range(2):
        if direction == 0:
            execute(forward)
        else:
            impose_magnitudes(buffer, targets, gain, free_factor)
        repack(rows, real_rows, mirrors, turns, spare, real_spare, direction == 1)
    execute(backward)
    for first in range(0, buffer.size, pitch):
        # Only the half spectrum's last column reaches into the padding.
        for i in range(first + width, first + min(pitch, width + 2)):
            buffer[np.uint64(i)] = 0


@helper
def _keep_largest(x: Array, y: Array, row: Array, selection: Any, kept: Array) -> None:
    reflected, reals, s, ranking, memory, indices, keys = selection
    combine(x, y, row[0], row[1], reals)
    count = select_again(reflected, None, s, ranking, memory, indices, keys)
    parts = reals.size // reflected.size
    for i in range(kept.size):
        kept[i] = False
    for k in range(count):
        first = parts * indices[k]
        kept[np.uint64(first)] = True
        kept[np.uint64(first + parts - 1 if ranking == MODULUS else first)] = True


@helper
def _step(x: Any, y: Any, kept: bool, floor: Any, c: Any) -> tuple[Any, Any]:
    """One entry of a and of x⁺."""
    reflected = c[0] * y + c[1] * x
    a = reflected if kept & (not reflected < floor) else c[5]
    return a, c[2] * a + c[3] * y + c[4] * x


@helper
def _look(x: Array, y: Array, kept: Array, floor: Any, c: Any, gain: Any, seen: Array) -> None:
    zero = change = size = inside = total = apart = like(x, 0)
    for i in range(x.size):
        a, new = _step(x[i], y[i], kept[i], floor, c)
        moved, entry, value, off = gain * (new - x[i]), gain * new, gain * y[i], gain * (a - y[i])
        change += moved * moved
        size += entry * entry
        inside += value * value if a != 0 else zero
        total += value * value
        apart += off * off
    unit = 1 / np.float64(gain)
    seen[CHANGE], seen[SIZE] = unit * np.sqrt(change), unit * np.sqrt(size)
    seen[SHARE], seen[APART] = inside / total if total > 0 else zero, unit * np.sqrt(apart)


@kernel
def take_steps(
    table: Array,
    done: int,
    limits: tuple[float, float, float],
    images: tuple[Array, Array, Array, Array],
    projection: Any,
    kept: Array,
    floor: float,
    selection: Any,
    gain: float,
    seen: Array,
) -> int:
    """Take a step for each row of coefficients in `table`, and return how many were taken.

    `images` are x, the transform's buffer, the last y and the closest y. Counting on from `done`,
    every few steps are looked at, and end the run if they pass one of the `limits`: of the
    relative change, the share and ‖a − y‖. With a `selection`, `kept` marks the largest entries.
    """
    x, y, last, closest = images
    rtol, goal, near = limits
    least, scale = like(x, floor), like(x, gain)
    _copy(x, y)
    for n in range(len(table)):
        row = table[n]
        c = (
            like(x, row[0]),
            like(x, row[1]),
            like(x, row[2]),
            like(x, row[3]),
            like(x, row[4]),
            like(x, 0),
        )
        _to_magnitudes(y, projection)
        if selection is not None:
            _keep_largest(x, y, row, selection, kept)
        is_due, is_last = (done + n + 1) % STEPS_BETWEEN_LOOKS == 0, n + 1 == len(table)
        if is_due or is_last:
            _look(x, y, kept, least, c, scale, seen)
        if is_due:
            if seen[APART] < seen[CLOSEST]:
                seen[CLOSEST] = seen[APART]
                _copy(y, closest)
            moves = seen[CHANGE] >= rtol * seen[SIZE]
            is_last |= (not moves) | (seen[SHARE] > goal) | (seen[APART] < near)
        if is_last:
            _copy(y, last)
        for i in range(x.size):
            x[i] = y[i] = _step(x[i], y[i], kept[i], least, c)[1]
        if is_last:
            return n + 1
    return 0
