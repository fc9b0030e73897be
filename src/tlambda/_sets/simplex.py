"""Probability vectors and their corners, along some axes of an array."""

import sys
from typing import Any, TypeAlias

import numpy as np

from tlambda import _checks
from tlambda._sets.base import Set, real_points
from tlambda._sets.by_row import are_finite
from tlambda._sets.channels import groups
from tlambda._types import Array, DType, Shape
from tlambda.kernels._address import Bound
from tlambda.kernels._groups import onto_one_hot, onto_simplex

Axes: TypeAlias = int | tuple[int, ...] | None


class _AlongAxes(Set):
    def __init__(self, axis: Axes) -> None:
        if isinstance(axis, tuple | list):
            if not axis:
                raise ValueError("axis is empty; pass None for all axes")
            axis = tuple(_checks.integer("axis", one, -sys.maxsize) for one in axis)
        elif axis is not None:
            axis = _checks.integer("axis", axis, -sys.maxsize)
        self._axis = axis

    def _groups(self, shape: Shape, dtype: DType) -> tuple[Array, Array]:
        """Where the real parts are, among the reals."""
        given = range(len(shape)) if self._axis is None else np.atleast_1d(self._axis).tolist()
        axes = {axis % len(shape) for axis in given if -len(shape) <= axis < len(shape)}
        if len(axes) != len(given) or 0 in shape:
            raise ValueError(
                f"axis={self._axis} must name distinct axes of an array with entries, "
                f"but the point has shape {shape}"
            )
        starts, offsets = groups(shape, tuple(axes))
        return (2 * starts, 2 * offsets) if dtype.kind == "c" else (starts, offsets)


class Simplex(_AlongAxes):
    """Real arrays that are not negative, and sum to `total` along `axis`.

    `axis` may be a tuple, or None for all axes, as in `np.sum`.
    """

    def __init__(self, total: float = 1, axis: Axes = -1) -> None:
        super().__init__(axis)
        self._total = _checks.number("total", total)

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self._total,), {"axis": self._axis}

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        (starts, offsets), total = self._groups(shape, dtype), np.array(self._total)
        parameters = starts, offsets, total, np.empty(offsets.size)
        return Bound(onto_simplex, real_points(shape, dtype), parameters, slots={"total": total})

    def _slot_rows(self, rows: dict[str, Array], dtype: DType) -> dict[str, Array] | None:
        is_valid = rows.keys() == {"total"} and are_finite(rows) and np.all(rows["total"] >= 0)
        return rows if is_valid else None


class OneHot(_AlongAxes):
    """Arrays with a single 1 along `axis`, and zeros beside it. Ties go to the lowest index.

    `axis` may be a tuple, or None for all axes, as in `np.sum`.
    """

    _needs_scratch = False

    def __init__(self, axis: Axes = -1) -> None:
        super().__init__(axis)

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (), {"axis": self._axis}

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        return Bound(onto_one_hot, real_points(shape, dtype), self._groups(shape, dtype))
