"""Arithmetic that must not overflow or underflow, whatever the units of the data."""

import math

import numpy as np

from tlambda._types import Array, as_reals


def power_of_two(*arrays: Array) -> float:
    """A power of two near the largest entry. Dividing by it is exact and makes squares safe."""
    parts = (as_reals(array.reshape(-1)) for array in arrays)
    peak = max(float(max(part.max(initial=0), -part.min(initial=0))) for part in parts)
    if peak == 0 or not math.isfinite(peak):
        return 1.0
    least = min(np.finfo(array.dtype).minexp for array in arrays)
    return math.ldexp(1.0, max(math.frexp(peak)[1] - 2, least))


def norm(array: Array) -> float:
    """The Euclidean norm of all entries, accumulated in double precision."""
    reals = as_reals(array.reshape(-1))
    with np.errstate(all="ignore"):
        if 1e-250 < (energy := np.einsum("i,i", reals, reals, dtype=np.float64)) < 1e250:
            return math.sqrt(energy)
        scale = power_of_two(array)
        scaled = np.divide(reals, scale, dtype=np.float64)
        return scale * math.sqrt(np.square(scaled, out=scaled).sum())


def gain(size: float) -> float:
    """A power of two that brings numbers of about this size near 1."""
    return math.ldexp(1.0, -max(math.frexp(size)[1], -1000))
