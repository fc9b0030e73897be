"""Undecimated wavelet details that are kept whole, and ADMM's step on them.

Unlike those of `_wavelet`, these filters do not wrap around: an axis goes on with its end values.
Arrays are lines × reals, where neighbours along the axis lie `stride` reals apart.
"""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import like


@helper
def _reach(tap: int, taps: int, step: int, stride: int, size: int) -> tuple[int, int, int, int]:
    """Entries from `first` to `last` read `shift` further on; the others read the end at `end`."""
    shift = min(max((tap - (taps - 1) // 2) * step * stride, -size), size)
    return max(0, -shift), min(size, size - shift), shift, size - stride if shift > 0 else 0


@kernel
def split_axis(x: Array, bank: Array, step: int, stride: int, low: Array, high: Array) -> None:
    """Both filters of `bank`, whose taps lie `step` neighbours apart."""
    size = x.shape[1]
    for line in range(len(x)):
        source, lows, highs = x[line], low[line], high[line]
        for i in range(size):
            lows[i] = highs[i] = 0
        for tap in range(bank.shape[1]):
            a, b = bank[0, tap], bank[1, tap]
            first, last, shift, end = _reach(tap, bank.shape[1], step, stride, size)
            p, q = np.uint64(first), np.uint64(first + shift)
            for i in range(np.uint64(last - first)):
                lows[p + i] += a * source[q + i]
                highs[p + i] += b * source[q + i]
            for start in range(last if shift > 0 else 0, size if shift > 0 else first, stride):
                for k in range(stride):
                    lows[start + k] += a * source[end + k]
                    highs[start + k] += b * source[end + k]


@kernel
def merge_axis(x: Array, bank: Array, step: int, stride: int, low: Array, high: Array) -> None:
    """The adjoint of `split_axis`, which writes `x`."""
    size = x.shape[1]
    for line in range(len(x)):
        target, lows, highs = x[line], low[line], high[line]
        for i in range(size):
            target[i] = 0
        for tap in range(bank.shape[1]):
            a, b = bank[0, tap], bank[1, tap]
            first, last, shift, end = _reach(tap, bank.shape[1], step, stride, size)
            p, q = np.uint64(first), np.uint64(first + shift)
            for i in range(np.uint64(last - first)):
                target[q + i] += a * lows[p + i] + b * highs[p + i]
            for start in range(last if shift > 0 else 0, size if shift > 0 else first, stride):
                for k in range(stride):
                    target[end + k] += a * lows[start + k] + b * highs[start + k]


@helper
def _pair_up(power: Array) -> None:
    for i in range(0, power.size, 2):
        power[i] = power[i + 1] = power[i] + power[i + 1]


@kernel
def relax_details(
    details: Array,
    state: Array,
    thresholds: Array,
    sharpness: Array,
    most_shrunk: Array,
    relaxation: float,
    paired: bool,
    scratch: Array,
) -> None:
    """With y = relaxation·details + state, and u the projection of most_shrunk·y onto a ball:

        details ← y − 2u − details,    state ← y − relaxation·(y − u)

    Both are bands × problems × channels × reals. A ball takes in all bands and channels of a
    place, and its radius is threshold/(1 + sharpness·‖details‖). `scratch` is 2 × reals.
    """
    alpha, one, size = like(state, relaxation), like(state, 1.0), state.shape[3]
    before, share = scratch[0], scratch[1]
    for p in range(state.shape[1]):
        for i in range(size):
            before[i] = share[i] = 0
        for band in range(len(state)):
            for c in range(state.shape[2]):
                w, y = details[band, p, c], state[band, p, c]
                for i in range(size):
                    y[i] += alpha * w[i]
                    before[i] += w[i] * w[i]
                    share[i] += y[i] * y[i]
        if paired:
            _pair_up(before)
            _pair_up(share)
        threshold, sharp = like(state, thresholds[p]), like(state, sharpness[p])
        most = like(state, most_shrunk[p])
        for i in range(size):
            radius = threshold / (one + sharp * np.sqrt(before[i]))
            share[i] = radius / max(np.sqrt(share[i]), radius / most)
        for band in range(len(state)):
            for c in range(state.shape[2]):
                w, y = details[band, p, c], state[band, p, c]
                for i in range(size):
                    u = share[i] * y[i]
                    w[i] = y[i] - u - u - w[i]
                    y[i] -= alpha * (y[i] - u)
