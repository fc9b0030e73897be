"""Passes over flat arrays. Norms are summed in double precision, and hold in any units."""

from typing import Any

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper

_RESCUE, _LARGE = 2.0**600, 1e100


@helper
def gain_for(size: float) -> float:
    """A factor after which numbers of about this size can be squared."""
    return _RESCUE if size < 1 / _LARGE else 1 / _RESCUE if size > _LARGE else 1.0


@helper
def spread(parameter: Array, i: int) -> Any:
    """Entry i of a parameter that may have a single entry for all."""
    return parameter[0] if parameter.size == 1 else parameter[i]


@helper
def copy(source: Array, out: Array) -> None:
    for i in range(source.size):
        out[i] = source[i]


@helper
def fill(out: Array, value: float) -> None:
    for i in range(out.size):
        out[i] = value


@helper
def is_finite(x: Array) -> bool:
    faults = 0
    for i in range(x.size):
        faults += not abs(x[i]) < np.inf
    return faults == 0


@helper
def peak(x: Array) -> float:
    largest = 0.0
    for i in range(x.size):
        largest = np.float64(abs(x[i])) if abs(x[i]) > largest else largest
    return largest


@helper
def _squares(x: Array, y: Array, gain: float) -> float:
    total = 0.0
    for i in range(x.size):
        difference = gain * np.float64(x[i] - spread(y, i))
        total += difference * difference
    return total


@helper
def distance(x: Array, y: Array) -> float:
    """‖x − y‖ for reals; `y` may have a single entry for all."""
    first = np.sqrt(_squares(x, y, np.float64(1)))
    gain = gain_for(first)
    return first if gain == 1 else np.sqrt(_squares(x, y, gain)) / gain
