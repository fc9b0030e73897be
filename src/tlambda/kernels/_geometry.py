"""Closed-form maps. Points are flat and seen as reals, unless a function says otherwise."""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._address import addressable
from tlambda.kernels._jit import helper
from tlambda.kernels._scalars import like, part_for
from tlambda.kernels._vectors import copy, distance, gain_for, spread

_ORDINARY = 1e30  # Factors up to this, and down to its inverse, are safe in single precision.


@addressable
def onto_box(x: Array, out: Array, lower: Array, upper: Array) -> None:
    for i in range(x.size):
        least, most = spread(lower, i), spread(upper, i)
        raised = least if x[i] < least else x[i]  # in this order, which keeps NaN
        out[i] = most if raised > most else raised


@addressable
def onto_support(x: Array, out: Array, kept: Array, floor: float) -> None:
    least, zero = like(x, floor), like(x, 0.0)
    for i in range(x.size):
        out[i] = x[i] if kept[i] & (not x[i] < least) else zero


@helper
def _scale_about(x: Array, center: Array, ratio: float, out: Array) -> None:
    if center.size == 1:  # With `spread`, this loop does not vectorise.
        for i in range(x.size):
            out[i] = center[0] + ratio * (x[i] - center[0])
    else:
        for i in range(x.size):
            out[i] = center[i] + ratio * (x[i] - center[i])


@addressable
def onto_sphere(x: Array, out: Array, center: Array, radius: float, is_solid: bool) -> None:
    length = distance(x, center)
    factor = radius / length
    if is_solid and length <= radius:
        copy(x, out)
    elif 1 / _ORDINARY < factor < _ORDINARY:
        _scale_about(x, center, like(x, factor), out)
    else:  # In two passes, as the factor may not be a number of this precision.
        gain = gain_for(length) if length != 0 else 1.0
        for i in range(x.size):
            out[i] = gain * np.float64(x[i] - spread(center, i))
        length = gain * length
        if length == 0:
            out[0] = length = 1.0
        for i in range(x.size):
            out[i] = np.float64(out[i]) / length
        for i in range(x.size):
            out[i] = spread(center, i) + radius * np.float64(out[i])


@addressable
def onto_half_space(x: Array, out: Array, unit: Array, level: float) -> None:
    height = 0.0
    for i in range(x.size):
        height += np.float64(unit[i]) * np.float64(x[i])
    excess = like(x, 0.0 if height < level else height - level)
    for i in range(x.size):
        out[i] = x[i] - excess * unit[i]


@addressable
def soft_threshold(x: Array, out: Array, weight: Array, tau: float) -> None:
    """The points may be complex."""
    step, zero = like(x, tau), like(x, 0.0)
    for i in range(x.size):
        modulus = abs(x[i])
        left = modulus - step * spread(weight, i)
        direction = part_for(x, x[i].real / modulus + np.complex64(1j) * (x[i].imag / modulus))
        out[i] = zero if left <= 0 else direction * left
