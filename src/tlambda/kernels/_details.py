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


@kernel
def relax_details(
    details: Array, state: Array, entries: Array, matrices: Array, relaxation: float, dual: Array
) -> None:
    """With y = relaxation·details + state, and u = My for each place's matrix M over the bands:

        details ← y − 2u − details,    state ← y − relaxation·(y − u)

    Both are bands × problems × channels × reals. A row (i, j, k) of `entries` says that M[i, j] is
    `matrices[k]`, of problems × reals. `dual` is scratch, of bands × a tile of reals.
    """
    alpha, (bands, problems, channels, size) = like(state, relaxation), state.shape
    for p in range(problems):
        for c in range(channels):
            for start in range(0, size, dual.shape[1]):
                end = min(start + dual.shape[1], size)
                for band in range(bands):
                    w, y = details[band, p, c, start:end], state[band, p, c, start:end]
                    for i in range(y.size):
                        y[i] += alpha * w[i]
                        dual[band, i] = 0
                for e in range(len(entries)):
                    u, y = dual[entries[e, 0]], state[entries[e, 1], p, c, start:end]
                    share = matrices[entries[e, 2], p, start:end]
                    for i in range(y.size):
                        u[i] += share[i] * y[i]
                for band in range(bands):
                    w, y = details[band, p, c, start:end], state[band, p, c, start:end]
                    u = dual[band]
                    for i in range(y.size):
                        w[i] = y[i] - u[i] - u[i] - w[i]
                        y[i] -= alpha * (y[i] - u[i])
