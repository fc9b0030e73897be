"""Shrinkage in a basis or in none, bound to its scratch."""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

from tlambda._operators.grid import aligned_zeros
from tlambda._sets.wavelet import Wavelet, long_axes
from tlambda._types import Array, DType, Shape, as_reals, real_dtype
from tlambda.kernels._haar import haar_pass
from tlambda.kernels._shrink import shrink_entries
from tlambda.kernels._wavelet import (
    KEEP,
    REPLACE,
    SHRINK,
    STORE,
    Level,
    filtered_pass,
    merge,
    split,
)

# Takes x, one threshold a problem, and out. The arrays are problems × channels × a signal.
Shrink: TypeAlias = Callable[[Array, Array, Array], None]


def bind_shrinkage(basis: Wavelet | None, shape: Shape, dtype: DType, *, garrote: bool) -> Shrink:
    """With v the norm of a coefficient over the channels, multiply it by (1 − t/v)₊.

    The garrote multiplies by (1 − t²/v²)₊ instead, which hardly lowers large coefficients.
    Squares are not rescaled, so the caller keeps x near 1. It may pass fewer problems than `shape`.
    """
    if basis is None:
        power = aligned_zeros((math.prod(shape[2:]),), real_dtype(dtype))
        return lambda x, thresholds, out: shrink_entries(
            _flattened(x), thresholds, garrote, dtype.kind == "c", power, _flattened(out)
        )
    return _DetailShrinkage(basis, shape, dtype, garrote)


def _flattened(signals: Array) -> Array:
    return as_reals(signals.reshape(*signals.shape[:2], -1))


class _DetailShrinkage:
    """Levels and planes are strung together here: each layer of kernels is compiled over again."""

    def __init__(self, basis: Wavelet, shape: Shape, dtype: DType, garrote: bool) -> None:
        (problems, channels), axes, paired = shape[:2], long_axes(shape[2:]), dtype.kind == "c"
        zeros = functools.partial(aligned_zeros, dtype=real_dtype(dtype))
        bank, size = basis._bank().astype(real_dtype(dtype)), math.prod(axes) * (1 + paired)
        scratch = zeros((4, channels, axes[-1] * (1 + paired))), zeros(axes[-1:])
        self._levels = [
            Level(bank, 1 << j, gain, garrote, paired, *scratch)
            for j, gain in enumerate(basis._gains(shape[2:]).tolist())
        ]
        self._signals = zeros((len(self._levels), problems, channels, size))
        self._planes = zeros((3, 1, channels, size // axes[0])) if len(axes) == 3 else None
        self._kernel = haar_pass if bank.shape[1] == 2 and len(axes) > 1 else filtered_pass

    def __call__(self, x: Array, thresholds: Array, out: Array) -> None:
        signals, last = self._signals[:, : len(x)], len(self._levels) - 1
        sources, targets = [_flattened(x), *signals], [_flattened(out), *signals[1:]]
        for j in range(last):
            self._pass(sources[j], targets[j], signals[j], STORE, thresholds, self._levels[j])
        # A level's shrunk signal takes the place of its approximation, which is used up by then.
        for j in range(last, -1, -1):
            coarse, mode = (signals[j], KEEP) if j == last else (targets[j + 1], REPLACE)
            self._pass(sources[j], targets[j], coarse, mode, thresholds, self._levels[j])

    def _pass(
        self, x: Array, out: Array, coarse: Array, mode: int, thresholds: Array, level: Level
    ) -> None:
        if self._planes is None:
            self._kernel(x, out, coarse, 0, mode, thresholds, level)
            return
        low, high, plane = self._planes
        size, bank = plane.shape[2], level.bank
        halves = [(bank[0], low, mode), (bank[1], high, SHRINK)][: 1 if mode == STORE else 2]
        for p, volume in enumerate(x):
            for start in range(0, volume.shape[1], size):
                for taps, half, task in halves:
                    split(volume, start, level.step * size, taps, plane[0], 0, size)
                    self._kernel(plane, half, coarse[p:], start, task, thresholds[p:], level)
                if mode != STORE:
                    merge(low[0], 0, high[0], bank, out[p], start, level.step * size)
