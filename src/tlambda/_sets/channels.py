"""An axis of channels that share one support."""

import math
import sys

import numpy as np

from tlambda import _checks, _scaling
from tlambda._types import Array, Shape


def checked_axis(axis: object) -> int | None:
    return None if axis is None else _checks.integer("axis", axis, -sys.maxsize)


def require_axis(axis: int, shape: Shape) -> None:
    # A lone axis is most likely a flattened array, whose channels cannot be told apart.
    if len(shape) < 2 or not -len(shape) <= axis < len(shape):
        raise ValueError(
            f"axis={axis} needs an array with that axis of channels and at least one other, "
            f"not shape {shape}"
        )


def groups(shape: Shape, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """In a flat array, the entries along these axes are at a start plus each of the offsets."""
    places = np.arange(math.prod(shape)).reshape(shape)
    starts, offsets = (
        places[tuple(slice(1 if (k in axes) == is_start else None) for k in range(len(shape)))]
        for is_start in (True, False)
    )
    return starts.flatten(), offsets.flatten()


def group_norms(x: Array, axis: int | None) -> Array:
    """The norms along `axis`, which is kept with length 1; without one, the moduli."""
    if axis is None:
        return np.abs(x)
    moduli = np.abs(x, dtype=np.float64)
    scale = _scaling.power_of_two(moduli)
    return np.asarray(scale * np.linalg.norm(moduli / scale, axis=axis, keepdims=True))
