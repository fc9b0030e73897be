"""Arrays with few non-zeros."""

import math
from typing import Any

import numpy as np

from tlambda import _checks
from tlambda._sets.base import Map, Set
from tlambda._sets.channels import checked_axis, group_norms, require_axis
from tlambda._types import Array, DType, Shape
from tlambda.kernels._select import project_sparse, ranking_for, selection_scratch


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

    def _bind(self, shape: Shape, dtype: DType) -> Map:
        keep_largest = self._bind_selection(math.prod(shape))
        if self._axis is None:
            return keep_largest
        require_axis(self._axis, shape)

        def project(x: Array, out: Array) -> None:
            allowed = np.maximum(x.real, 0) if self._nonneg else x.real if self._real else x
            norms = np.ascontiguousarray(group_norms(allowed, self._axis))
            kept = np.empty_like(norms)
            keep_largest(norms, kept)
            out[...] = np.where(kept != 0, allowed, 0)

        return project

    def _bind_selection(self, size: int) -> Map:
        s, ranking = min(self._s, size), self._ranking
        found, keys = selection_scratch(s)
        memory = np.zeros(2)
        return lambda x, out: project_sparse(
            x.ravel(), s, ranking, memory, found, keys, out.ravel()
        )
