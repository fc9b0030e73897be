"""Shrinkage of entries, alone or in groups. Complex arrays come viewed as reals, with `paired`."""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import like


@helper
def _factor(row: Array, power: float, square: float, garrote: bool) -> float:
    """What shrinks a coefficient of squared modulus `power`. A NaN gets through, and 0/0 not."""
    ratio = like(row, 1.0) if power <= square else square / power
    return like(row, 1.0) - (ratio if garrote else np.sqrt(ratio))


@helper
def _column_power(rows: Array, paired: bool, power: Array) -> None:
    one = np.uint64(1)
    for i in range(power.size):
        power[i] = 0
    for channel in range(len(rows)):
        row = rows[channel]
        if paired:
            for i in range(power.size):
                at = np.uint64(i) << one
                power[i] += row[at] * row[at] + row[at + one] * row[at + one]
        else:
            for i in range(power.size):
                power[i] += row[i] * row[i]


@helper
def shrink_columns(
    rows: Array, threshold: float, garrote: bool, paired: bool, power: Array
) -> None:
    """Shrink each column of `rows` as one vector. `power` is scratch, one entry a column."""
    square, one, row = like(rows, threshold * threshold), np.uint64(1), rows[0]
    if len(rows) == 1 and paired:
        for i in range(power.size):
            at = np.uint64(i) << one
            real, imaginary = row[at], row[at + one]
            factor = _factor(row, real * real + imaginary * imaginary, square, garrote)
            row[at], row[at + one] = factor * real, factor * imaginary
        return
    if len(rows) == 1:
        for i in range(power.size):
            row[i] *= _factor(row, row[i] * row[i], square, garrote)
        return
    _column_power(rows, paired, power)
    for i in range(power.size):
        power[i] = _factor(row, power[i], square, garrote)
    for channel in range(len(rows)):
        row = rows[channel]
        if paired:
            for i in range(power.size):
                at = np.uint64(i) << one
                row[at], row[at + one] = power[i] * row[at], power[i] * row[at + one]
        else:
            for i in range(power.size):
                row[i] *= power[i]


@kernel
def shrink_entries(
    x: Array, thresholds: Array, garrote: bool, paired: bool, power: Array, out: Array
) -> None:
    """Shrink problems × channels × entries, each problem by its own threshold."""
    for problem in range(len(x)):
        for channel in range(x.shape[1]):
            source, target = x[problem, channel], out[problem, channel]
            for i in range(source.size):
                target[i] = source[i]
        shrink_columns(out[problem], thresholds[problem], garrote, paired, power)


@kernel
def count_unknowns(x: Array, thresholds: Array, paired: bool, power: Array, out: Array) -> None:
    """The divergence of the soft thresholding that gave `x`, over the reals of one column.

    A non-zero column counts fully along itself; across, only by the share that was kept.
    """
    across = like(x, x.shape[1] * (2 if paired else 1) - 1)
    for problem in range(len(x)):
        _column_power(x[problem], paired, power)
        threshold, total = like(x, thresholds[problem]), like(x, 0.0)
        for i in range(power.size):
            norm = np.sqrt(power[i])
            total += like(x, 1.0 if norm > 0 else 0.0) + across * norm / (norm + threshold)
        out[problem] = total / (across + 1)
