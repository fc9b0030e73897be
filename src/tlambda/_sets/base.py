"""What every set offers, and what it must supply for that."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from tlambda import _checks, _scaling
from tlambda._sets.proximal import Proximable
from tlambda._types import Array, DType, Shape, default_rtol, real_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._projector import Projector, new_projector


def real_points(shape: Shape, dtype: DType) -> tuple[Array, Array]:
    """For the `Bound` of a function that sees x and out as flat reals."""
    like = np.empty(math.prod(shape) * (2 if dtype.kind == "c" else 1), real_dtype(dtype))
    return like, like


class Set(Proximable):
    """A closed set of arrays. Sets are immutable, picklable and safe to share between threads."""

    _shape: Shape | None = None  # of its points, if it fixes one
    _default_shape: Shape | None = None  # to start from, if nothing fixes one
    _data_dtype: DType | None = None  # the narrowest dtype that holds its points
    _needs_scratch = True  # If not, one bound map serves all callers at once.
    _last_bound: tuple[tuple[Shape, DType], Bound] | None = None

    def project(self, x: ArrayLike, out: Array | None = None) -> Array:
        """A nearest point of the set to `x`, written to `out` if given (which may be `x`)."""
        point = _checks.array("x", x)
        shape = self._native_shape("x", point.shape)
        dtype = self._widened(point.dtype)
        if out is not None:
            _check_out(out, point.shape, dtype)
        result = np.empty(shape, dtype)
        if result.size:
            self._bound(shape, dtype)(np.require(point, dtype, "W"), result)
        if out is None:
            return result.reshape(point.shape)
        out[...] = result.reshape(point.shape)
        return out

    def projector(self, shape: Any = None, dtype: DTypeLike | None = None) -> Projector:
        """The projection for `tlambda.kernels.project`, to call from your own Numba loop.

        It has its own buffers and plans, so make one for each thread.

        Parameters
        ----------
        shape, dtype
            Of the points. By default the set's own, if it fixes them; the dtype is else double.
        """
        from tlambda._sets.maps import Binder

        given = (
            self._shape or self._default_shape if shape is None else _checks.shape("shape", shape)
        )
        if given is None:
            raise ValueError(f"shape is needed, because {type(self).__name__} does not fix one")
        if dtype is None:
            dtype = self._data_dtype or self._widened(np.dtype(float))
        asked = np.dtype(dtype)
        if (needed := self._widened(_checks.working_dtype("a point", asked))) != asked:
            raise TypeError(f"dtype is {asked}, but the projection of such points needs {needed}")
        return new_projector(Binder(asked).bind("the set", self, given), given, asked)

    def prox(self, x: ArrayLike, tau: float = 1.0) -> Array:
        """The prox map of the set's indicator function: the projection, whatever `tau` is."""
        return self.project(x)

    def __call__(self, x: ArrayLike) -> bool:
        """Whether `x` lies in the set, to rounding. PyProximal's solvers ask this."""
        point = _checks.array("x", x)
        distance = _scaling.norm(self.project(point) - point)
        return distance <= 10 * default_rtol(point.dtype) * _scaling.norm(point)

    def _native_shape(self, name: str, shape: Shape) -> Shape:
        if self._shape is None:
            return shape
        _checks.fits(name, shape, self._shape, type(self).__name__)
        return self._shape

    def _widened(self, dtype: DType) -> DType:
        """The dtype of the projection of a point of `dtype`."""
        return dtype if self._data_dtype is None else np.promote_types(dtype, self._data_dtype)

    def _precision(self, dtype: DType) -> DType:
        """A dtype with the precision that the projection of a point of `dtype` really has."""
        return dtype

    def _bound(self, shape: Shape, dtype: DType) -> Bound:
        if self._needs_scratch:
            return self._bind(shape, dtype)
        last = self._last_bound
        if last is None or last[0] != (shape, dtype):
            last = self._last_bound = (shape, dtype), self._bind(shape, dtype)
        return last[1]

    @abstractmethod
    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        """The projection, with scratch of its own, for use by any one thread at a time.

        It reads x and writes out, which are distinct, C-contiguous and of this shape and dtype.
        """

    @abstractmethod
    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """What the constructor takes to make this set again."""

    def __getstate__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        # Only public arguments, so that a pickle outlives changes to the attributes.
        return self._arguments()

    def __setstate__(self, state: tuple[tuple[Any, ...], dict[str, Any]]) -> None:
        type(self).__init__(self, *state[0], **state[1])

    def __repr__(self) -> str:
        positional, named = self._arguments()
        parts = [_brief(value) for value in positional]
        parts += [f"{name}={_brief(value)}" for name, value in named.items()]
        return f"{type(self).__name__}({', '.join(parts)})"


def _brief(value: object) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 4 else f"<{value.dtype} {value.shape}>"
    return repr(value)


def _check_out(out: object, shape: Shape, dtype: DType) -> None:
    if not isinstance(out, np.ndarray):
        raise TypeError(f"out must be an array, not {type(out).__name__}")
    if out.shape != shape:
        raise ValueError(f"out has shape {out.shape}, but x has shape {shape}")
    if out.dtype.kind not in "fc" or not np.can_cast(dtype, out.dtype):
        raise TypeError(f"out has dtype {out.dtype}, which cannot hold the {dtype} projection")
    if not out.flags.writeable:
        raise ValueError("out is read-only")
