"""`filtered_pass` for Haar's filters and planes: both axes at once, in half the loads and stores.

A coefficient is made of the entries i and i + `right`, cyclically, of the rows that start at `top`
and at `bottom`; so each loop comes in two runs, before and after the wrap.
"""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import like
from tlambda.kernels._shrink import shrink_columns
from tlambda.kernels._wavelet import REPLACE, SHRINK, STORE, Level, clear_start


@helper
def _run(wraps: int, right: int, size: int) -> tuple[np.uint64, np.uint64, np.uint64]:
    """Where a run starts, where its right-hand neighbours do, and its length."""
    if wraps:
        return np.uint64(size - right), np.uint64(0), np.uint64(right)
    return np.uint64(0), np.uint64(right), np.uint64(size - right)


@helper
def _means(x: Array, top: int, bottom: int, right: int, size: int, out: Array, at: int) -> None:
    quarter = like(x, 0.25)
    for channel in range(len(x)):
        upper, lower, means = x[channel, top:], x[channel, bottom:], out[channel, at:]
        for wraps in range(2):
            p, q, count = _run(wraps, right, size)
            for i in range(count):
                means[p + i] = quarter * (upper[p + i] + lower[p + i] + upper[q + i] + lower[q + i])


@helper
def _details(x: Array, top: int, bottom: int, right: int, bands: Array) -> None:
    quarter = like(x, 0.25)
    for channel in range(len(x)):
        upper, lower = x[channel, top:], x[channel, bottom:]
        across, down, diagonal = bands[1, channel], bands[2, channel], bands[3, channel]
        for wraps in range(2):
            p, q, count = _run(wraps, right, across.size)
            for i in range(count):
                a, b, c, d = upper[p + i], upper[q + i], lower[p + i], lower[q + i]
                across[p + i] = quarter * ((a + c) - (b + d))
                down[p + i] = quarter * ((a - c) + (b - d))
                diagonal[p + i] = quarter * ((a - c) - (b - d))


@helper
def _merge(
    smooth: Array, at: int, bands: Array, right: int, out: Array, top: int, bottom: int
) -> None:
    """Add to both rows, but overwrite the bottom one if it comes later, and so is untouched."""
    quarter, is_fresh = like(out, 0.25), bottom > top
    for channel in range(len(out)):
        upper, lower, means = out[channel, top:], out[channel, bottom:], smooth[channel, at:]
        across, down, diagonal = bands[1, channel], bands[2, channel], bands[3, channel]
        for wraps in range(2):
            p, q, count = _run(wraps, right, across.size)
            for i in range(count):
                low = (means[q + i] + means[p + i]) + (across[q + i] - across[p + i])
                high = (down[q + i] + down[p + i]) + (diagonal[q + i] - diagonal[p + i])
                upper[q + i] += quarter * (low + high)
                if is_fresh:
                    lower[q + i] = quarter * (low - high)
                else:
                    lower[q + i] += quarter * (low - high)


@kernel
def haar_pass(
    x: Array, out: Array, coarse: Array, at: int, mode: int, thresholds: Array, level: Level
) -> None:
    _, step, gain, garrote, paired, bands, power = level
    size, period = bands.shape[2], x.shape[2]
    right, down = step * (2 if paired else 1) % size, step * size % period
    is_coarse = mode in (STORE, REPLACE)
    for problem in range(len(x)):
        smooth = coarse[problem] if is_coarse else bands[0]
        if mode != STORE:
            clear_start(out[problem], down or period)
        for top in range(0, period, size):
            bottom, place = (top + down) % period, at + top if is_coarse else 0
            if mode != REPLACE:
                _means(x[problem], top, bottom, right, size, smooth, place)
            if mode != STORE:
                _details(x[problem], top, bottom, right, bands)
                for band in range(0 if mode == SHRINK else 1, 4):
                    shrink_columns(bands[band], gain * thresholds[problem], garrote, paired, power)
                _merge(smooth, place, bands, right, out[problem], top, bottom)
