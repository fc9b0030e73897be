"""Simple sets with closed-form projections. They work in the precision of the point."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks
from tlambda._sets.base import Set, real_points
from tlambda._sets.by_row import aligned_rows, are_finite
from tlambda._types import Array, DType, Shape, as_reals, complex_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._geometry import onto_box, onto_half_space, onto_sphere, onto_support
from tlambda.kernels._select import MODULUS, ranking_for


class Support(Set):
    """Arrays that vanish outside `mask`, and are real or non-negative inside it if asked."""

    _needs_scratch = False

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

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        kept = np.repeat(self._mask.ravel(), 2 if dtype.kind == "c" else 1)
        if dtype.kind == "c" and self._ranking != MODULUS:
            kept[1::2] = False
        floor = 0.0 if self._nonneg else -math.inf
        return Bound(onto_support, real_points(shape, dtype), (kept, floor))


class _Broadcasting(Set):
    """A set whose parameters are scalars, or arrays that broadcast against its points."""

    _needs_scratch = False

    def _set_parameters(self, **arrays: Array) -> None:
        try:
            self._extent = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            shapes = " and ".join(f"{name} {array.shape}" for name, array in arrays.items())
            raise ValueError(f"the shapes of {shapes} disagree") from None
        self._default_shape = self._extent or None
        self._is_complex = any(array.dtype.kind == "c" for array in arrays.values())

    def _native_shape(self, name: str, shape: Shape) -> Shape:
        if not self._extent or self._extent == shape:
            return shape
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


def spread_over(parameter: Array, shape: Shape, dtype: DType) -> Array:
    """A copy for a kernel: of the points' shape, or of one entry if that serves all their reals."""
    out = np.empty((1,) if parameter.size == 1 and dtype.kind != "c" else shape or (1,), dtype)
    with np.errstate(over="ignore"):
        out[...] = parameter.reshape(()) if parameter.size == 1 else parameter
    return out


def flat_reals(array: Array) -> Array:
    return as_reals(array.reshape(-1))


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

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        lower, upper = (spread_over(bound, shape, dtype) for bound in (self._lower, self._upper))
        bounds, slots = (flat_reals(lower), flat_reals(upper)), {"lower": lower, "upper": upper}
        return Bound(onto_box, real_points(shape, dtype), bounds, slots=slots)

    def _slot_rows(self, rows: dict[str, Array], dtype: DType) -> dict[str, Array] | None:
        lower, upper = (
            aligned_rows(rows.get(name, own[None]), len(self._extent))
            for name, own in (("lower", self._lower), ("upper", self._upper))
        )
        return rows if np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)) else None


class _Round(_Broadcasting):
    _solid: bool

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self._center = _checks.frozen("center", center)
        self._radius = _checks.number("radius", radius)
        self._set_parameters(center=self._center)

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self._center, self._radius), {}

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        center, radius = spread_over(self._center, shape, dtype), np.array(self._radius)
        parameters = flat_reals(center), radius, self._solid
        slots = {"center": center, "radius": radius}
        return Bound(onto_sphere, real_points(shape, dtype), parameters, slots=slots)

    def _slot_rows(self, rows: dict[str, Array], dtype: DType) -> dict[str, Array] | None:
        return rows if are_finite(rows) and np.all(rows.get("radius", 0) >= 0) else None


class Ball(_Round):
    """Arrays with ‖x − center‖ ≤ radius."""

    _solid = True


class Sphere(_Round):
    """Arrays with ‖x − center‖ = radius. The centre itself is moved along the first entry."""

    _solid = False


class HalfSpace(Set):
    """Arrays of the shape of `normal` with Re⟨normal, x⟩ ≤ offset."""

    _needs_scratch = False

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

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        units, levels = _unit_normals(self._normal[None], self._offset)
        unit, level = units[0, ...].astype(dtype), levels.reshape(())
        parameters, slots = (flat_reals(unit), level), {"unit": unit, "level": level}
        return Bound(onto_half_space, real_points(shape, dtype), parameters, slots=slots)

    def _slot_rows(self, rows: dict[str, Array], dtype: DType) -> dict[str, Array] | None:
        normals = rows.get("normal", self._normal[None])
        if not (are_finite(rows) and normals.reshape(len(normals), -1).any(axis=1).all()):
            return None
        units, levels = _unit_normals(normals, rows.get("offset", self._offset))
        return {"unit": units, "level": levels}


def _unit_normals(normals: Array, offsets: Array | float) -> tuple[Array, Array]:
    """The same half-spaces, one a row, with normals of length 1."""
    units = normals.astype(np.promote_types(normals.dtype, float), order="C")
    reals = as_reals(units.reshape(len(units), -1))
    peaks = np.abs(reals).max(axis=1)  # first, so that the squares stay in range
    reals /= peaks[:, None]
    lengths = np.sqrt(np.square(reals).sum(axis=1))
    reals /= lengths[:, None]
    with np.errstate(over="ignore"):
        return units, np.divide(offsets, peaks, dtype=float) / lengths
