"""Arrays with few non-zeros."""

import math
from typing import Any

import numpy as np

from tlambda import _checks
from tlambda._sets.base import Set
from tlambda._sets.channels import checked_axis, groups, require_axis
from tlambda._types import Array, DType, Shape
from tlambda.kernels._address import Bound
from tlambda.kernels._groups import onto_sparse, onto_sparse_groups
from tlambda.kernels._select import ranking_for, selection_scratch


class Sparse(Set):
    """Arrays of any shape with at most `s` non-zeros.

    The projection keeps the `s` entries of largest modulus; ties go to the lowest index.

    Parameters
    ----------
    s
        At least 0. It may exceed the number of entries.
    real
        The entries are real, so they are ranked by ``abs(x.real)``.
    nonneg
        The entries are real and not negative.
    axis
        This axis runs over channels that share one support: the `s` places with the largest norm
        over the channels are kept.
    """

    def __init__(
        self, s: int, *, real: bool = False, nonneg: bool = False, axis: int | None = None
    ) -> None:
        self._s = _checks.integer("s", s)
        self._real, self._nonneg = _checks.flag("real", real), _checks.flag("nonneg", nonneg)
        self._ranking = ranking_for(real, nonneg)
        self._axis = checked_axis(axis)

    @property
    def s(self) -> int:
        """The most non-zeros that a point may have."""
        return self._s

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        channels = {} if self._axis is None else {"axis": self._axis}
        return (self._s,), {"real": self._real, "nonneg": self._nonneg, **channels}

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        point = np.empty(math.prod(shape), dtype)
        if self._axis is None:
            return self._bind_selection(point)
        require_axis(self._axis, shape)
        starts, offsets = groups(shape, (self._axis % len(shape),))
        powers = np.empty((2, starts.size))
        select = self._bind_selection(powers[0])
        parameters = starts, offsets, self._ranking, powers, select.handle
        return Bound(onto_sparse_groups, (point, point), parameters, keeps=select)

    def _bind_selection(self, point: Array) -> Bound:
        s = min(self._s, point.size)
        parameters = s, self._ranking, np.zeros(2), *selection_scratch(s)
        return Bound(onto_sparse, (point, point), parameters)
