"""One level of shrinkage in the undecimated, periodic wavelet transform, for any filters.

No band is ever stored: a row is split off, split again, shrunk while it is in the cache, and merged
back. Signals are channels × flattened reals. `bank` holds the low-pass and the high-pass filter,
scaled so that merging undoes splitting.
"""

from typing import NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._shrink import shrink_columns

# What a pass does with the approximation. STORE writes it to `coarse` and does nothing else;
# REPLACE takes it from there; SHRINK is for a plane that is itself a detail of a volume.
STORE, REPLACE, KEEP, SHRINK = range(4)


class Level(NamedTuple):
    bank: Array
    step: int  # between taps
    gain: float  # on the thresholds
    garrote: bool
    paired: bool
    rows: Array  # scratch: 4 × channels × a row
    power: Array  # scratch for `shrink_columns`


@helper
def clear_start(out: Array, count: int) -> None:
    for c in range(len(out)):
        for i in range(count):
            out[c, i] = 0


@kernel
def split(x: Array, start: int, spacing: int, taps: Array, out: Array, at: int, size: int) -> None:
    """out[at + i] = Σ taps[k]·x[start + i + k·spacing] for i < size, cyclically in x."""
    period = x.shape[1]
    for k in range(0, taps.size, 2):
        a, b, done = taps[k], taps[k + 1], 0
        while done < size:
            first = (start + done + k * spacing) % period
            second = (first + spacing) % period
            run = min(size - done, period - first, period - second)
            p, q, r = np.uint64(first), np.uint64(second), np.uint64(at + done)
            for c in range(len(x)):
                source, target = x[c], out[c]
                if k:
                    for i in range(np.uint64(run)):
                        target[r + i] += a * source[p + i] + b * source[q + i]
                else:
                    for i in range(np.uint64(run)):
                        target[r + i] = a * source[p + i] + b * source[q + i]
            done += run


@kernel
def merge(
    low: Array, at: int, high: Array, bank: Array, out: Array, start: int, spacing: int
) -> None:
    """Sum the adjoints of both filters in `out`, over calls whose `start` rises from 0."""
    size, period, last = high.shape[1], out.shape[1], bank.shape[1] - 1
    if start == 0:  # The last tap is the first to reach any entry beyond these.
        clear_start(out, min(last * spacing, period))
    for k in range(last, -1, -1):
        a, b, done = bank[0, k], bank[1, k], 0
        while done < size:
            first = (start + done + k * spacing) % period
            run = min(size - done, period - first)
            p, q, r = np.uint64(at + done), np.uint64(done), np.uint64(first)
            for c in range(len(out)):
                lows, highs, target = low[c], high[c], out[c]
                if k < last or first < last * spacing:
                    for i in range(np.uint64(run)):
                        target[r + i] += a * lows[p + i] + b * highs[q + i]
                else:
                    for i in range(np.uint64(run)):
                        target[r + i] = a * lows[p + i] + b * highs[q + i]
            done += run


@kernel
def filtered_pass(
    x: Array, out: Array, coarse: Array, at: int, mode: int, thresholds: Array, level: Level
) -> None:
    """For a stack of rows or planes, whose approximations start at `at` in those of `coarse`."""
    bank, step, gain, garrote, paired, rows, power = level
    size, across = rows.shape[2], step * (2 if paired else 1)
    zero = size - size  # A literal would have `split` and `merge` compiled once more.
    is_plane = size < x.shape[2]
    for problem in range(len(x)):
        for start in range(0, x.shape[2], size):
            for side in range(2 if is_plane and mode != STORE else 1):
                row, merged = x[problem], out[problem]
                if is_plane:
                    row = merged = rows[2 + side]
                    split(x[problem], start, step * size, bank[side], row, zero, size)
                task = SHRINK if side else mode
                is_coarse = task in (STORE, REPLACE)
                low, place = (coarse[problem], at + start) if is_coarse else (rows[0], zero)
                if task != REPLACE:
                    split(row, zero, across, bank[0], low, place, size)
                if task != STORE:
                    split(row, zero, across, bank[1], rows[1], zero, size)
                    for half in range(0 if task == SHRINK else 1, 2):
                        shrink_columns(
                            rows[half], gain * thresholds[problem], garrote, paired, power
                        )
                    merge(low, place, rows[1], bank, merged, zero, across)
            if is_plane and mode != STORE:
                merge(rows[2], zero, rows[3], bank, out[problem], start, step * size)
