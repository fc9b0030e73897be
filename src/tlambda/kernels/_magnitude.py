"""Imposing magnitudes on a spectrum."""

import math

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import kernel
from tlambda.kernels._scalars import like


@kernel
def impose_magnitudes(spectrum: Array, targets: Array, gain: float, free_factor: float) -> None:
    """Give each coefficient its target modulus; where the target is negative, only rescale it.

    `spectrum` is viewed as reals, and `gain` brings it near unit size so that squares are safe.
    A zero coefficient gets phase 0.
    """
    small = like(targets, 1e-30 if targets.itemsize == 4 else 1e-280)
    large, scale, free = like(targets, 1) / small, like(targets, gain), like(targets, free_factor)
    one = np.uint64(1)
    extreme = False
    for i in range(targets.size):
        at, target = np.uint64(i) << one, targets[i]
        real, imag = spectrum[at], spectrum[at + one]
        power = (scale * real) * (scale * real) + (scale * imag) * (scale * imag)
        ordinary = (power > small) & (power < large)
        factor = target / np.sqrt(power) * scale if ordinary else like(targets, 1)
        factor = free if target < 0 else like(targets, 0) if target == 0 else factor
        extreme |= (target > 0) & (not ordinary)
        spectrum[at], spectrum[at + one] = factor * real, factor * imag
    if not extreme:
        return
    # Rare, and kept out of the loop above so that it vectorises. Polar form again is harmless.
    for i in range(targets.size):
        if targets[i] > 0:
            real, imag = np.float64(spectrum[2 * i]), np.float64(spectrum[2 * i + 1])
            modulus = math.hypot(real, imag)
            spectrum[2 * i] = targets[i] * (real / modulus if modulus != 0 else 1.0)
            spectrum[2 * i + 1] = targets[i] * (imag / modulus if modulus != 0 else 0.0)
