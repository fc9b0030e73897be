"""Simple sets with closed-form projections. They work in the precision of the point."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks, _scaling
from tlambda._sets.base import Map, Set
from tlambda._types import Array, DType, Shape, complex_dtype
from tlambda.kernels._select import ranking_for
from tlambda.kernels._support import project_support


class Support(Set):
    """Arrays that vanish outside `mask`, and are real or non-negative inside it if asked."""

    def __init__(self, mask: ArrayLike, *, real: bool = False, nonneg: bool = False) -> None:
        self._mask = _checks.mask("mask", mask)
        if not self._mask.ndim or not self._mask.size:
            raise ValueError(f"mask must be an array with entries, not of shape {self._mask.shape}")
        self._shape = self._mask.shape
        self._real, self._nonneg = _checks.flag("real", real), _checks.flag("nonneg", nonneg)
        self._ranking = ranking_for(real, nonneg)

    @property
    def mask(self) -> Array:
        """Where a point may be non-zero (read-only)."""
        return self._mask

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self._mask,), {"real": self._real, "nonneg": self._nonneg}

    def _bind(self, shape: Shape, dtype: DType) -> Map:
        mask, ranking = self._mask.ravel(), self._ranking
        return lambda x, out: project_support(x.ravel(), mask, ranking, out.ravel())


class _Broadcasting(Set):
    """A set whose parameters are scalars, or arrays that broadcast against its points."""

    def _set_parameters(self, **arrays: Array) -> None:
        try:
            self._extent = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            shapes = " and ".join(f"{name} {array.shape}" for name, array in arrays.items())
            raise ValueError(f"the shapes of {shapes} disagree") from None
        self._default_shape = self._extent or None
        self._is_complex = any(array.dtype.kind == "c" for array in arrays.values())

    def _native_shape(self, name: str, shape: Shape) -> Shape:
        return broadcast_target(name, shape, self._extent, type(self).__name__)

    def _widened(self, dtype: DType) -> DType:
        return complex_dtype(dtype) if self._is_complex else dtype


def broadcast_target(name: str, shape: Shape, extent: Shape, owner: str) -> Shape:
    """`shape` if parameters of shape `extent` spread over it; else `extent`, for a flat point."""
    trailing = zip(extent[::-1], shape[::-1], strict=False)
    if len(extent) <= len(shape) and all(given in (1, size) for given, size in trailing):
        return shape
    _checks.fits(name, shape, extent, owner)
    return extent


class Box(_Broadcasting):
    """Real arrays with lower ≤ x ≤ upper in every entry. Bounds may be infinite."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self._lower = _checks.frozen("lower", lower, finite=False, real=True)
        self._upper = _checks.frozen("upper", upper, finite=False, real=True)
        self._set_parameters(lower=self._lower, upper=self._upper)
        _checks.require("lower", self._lower < math.inf, "NaN or +infinity")
        _checks.require("upper", self._upper > -math.inf, "NaN or -infinity")
        _checks.require("lower", self._lower <= self._upper, "a bound above upper")

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self._lower, self._upper), {}

    def _bind(self, shape: Shape, dtype: DType) -> Map:
        def project(x: Array, out: Array) -> None:
            np.clip(x.real, self._lower, self._upper, out=out)

        return project


class _Round(_Broadcasting):
    _solid: bool

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self._center = _checks.frozen("center", center)
        self._radius = _checks.number("radius", radius)
        self._set_parameters(center=self._center)

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self._center, self._radius), {}

    def _bind(self, shape: Shape, dtype: DType) -> Map:
        def project(x: Array, out: Array) -> None:
            np.subtract(x, self._center, out=out)
            distance = _scaling.norm(out)
            if self._solid and distance <= self._radius:
                out[...] = x
                return
            if distance == 0:
                out.flat[:1] = 1
            else:
                _scaling.to_unit_norm(out)
            out *= self._radius
            out += self._center

        return project


class Ball(_Round):
    """Arrays with ‖x − center‖ ≤ radius."""

    _solid = True


class Sphere(_Round):
    """Arrays with ‖x − center‖ = radius. The centre itself is moved along the first entry."""

    _solid = False


class HalfSpace(Set):
    """Arrays of the shape of `normal` with Re⟨normal, x⟩ ≤ offset."""

    def __init__(self, normal: ArrayLike, offset: float) -> None:
        self._normal = _checks.frozen("normal", normal)
        self._offset = _checks.number("offset", offset, -math.inf)
        if not self._normal.any():
            raise ValueError("normal is all zeros, so it gives no direction")
        self._shape = self._normal.shape

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self._normal, self._offset), {}

    def _widened(self, dtype: DType) -> DType:
        return complex_dtype(dtype) if self._normal.dtype.kind == "c" else dtype

    def _bind(self, shape: Shape, dtype: DType) -> Map:
        unit = self._normal.astype(np.promote_types(self._normal.dtype, dtype))
        level = self._offset / _scaling.norm(unit)
        _scaling.to_unit_norm(unit)

        def project(x: Array, out: Array) -> None:
            np.multiply(unit, -max(np.vdot(unit, x).real - level, 0.0), out=out)
            out += x

        return project
