"""What a set's `_bind` may build on."""

import ctypes
import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from tlambda._operators.grid import Grid, Transform
from tlambda._sets.base import real_points
from tlambda._types import Array, DType, Shape, real_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._wrappers import on_real_parts, through_python

_MOST_VIEWS = 16  # The loop has four buffers, but a user's own may make new ones.
_spare: weakref.WeakKeyDictionary[Grid, list[Transform]] = weakref.WeakKeyDictionary()


class OwnTransform:
    """A transform that nobody else uses while this object lives. Then it serves the next.

    A thread's own would not do, as a bound map may move to another thread.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, self._spare = grid, _spare.setdefault(grid, [])
        try:
            self.transform = self._spare.pop()
        except IndexError:
            self.transform = Transform(grid, 1)

    def __del__(self) -> None:
        if hasattr(self, "transform"):
            self._spare.append(self.transform)


class _Views(dict[int, Array]):
    """The array at each address."""

    def __init__(self, shape: Shape, dtype: DType) -> None:
        self._shape, self._dtype = shape, dtype

    def __missing__(self, address: int) -> Array:
        if len(self) >= _MOST_VIEWS:
            self.clear()
        memory: Any = ctypes.c_char * (math.prod(self._shape) * self._dtype.itemsize)
        view = self[address] = np.ndarray(self._shape, self._dtype, memory.from_address(address))
        return view


def from_python(function: Callable[[Array, Array], None], shape: Shape, dtype: DType) -> Bound:
    """A map that calls ``function(x, out)``, which must keep neither. x is always finite."""
    views = _Views(shape, dtype)

    def at_addresses(x: int, out: int) -> None:
        function(views[x], views[out])

    return Bound(through_python, real_points(shape, dtype), (id(at_addresses),), at_addresses)


def for_complex_points(project: Bound, shape: Shape, dtype: DType) -> Bound:
    """From the projection of real points on a set of real points."""
    parameters = np.empty((2, math.prod(shape)), real_dtype(dtype)), project.handle
    return Bound(on_real_parts, real_points(shape, dtype), parameters, project, project.slots)
