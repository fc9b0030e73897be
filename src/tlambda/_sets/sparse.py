"""Arrays with few non-zeros."""

import math
from typing import Any

import numpy as np

from tlambda import _checks
from tlambda._sets.base import Map, Set
from tlambda._types import DType, Shape
from tlambda.kernels._select import (
    project_sparse,
    ranking_for,
    selection_scratch,
)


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
    """

    def __init__(self, s: int, *, real: bool = False, nonneg: bool = False) -> None:
        self._s = _checks.integer("s", s)
        self._real, self._nonneg = _checks.flag("real", real), _checks.flag("nonneg", nonneg)
        self._ranking = ranking_for(real, nonneg)

    @property
    def s(self) -> int:
        """The most non-zeros that a point may have."""
        return self._s

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self._s,), {"real": self._real, "nonneg": self._nonneg}

    def _bind(self, shape: Shape, dtype: DType) -> Map:
        s, ranking = min(self._s, math.prod(shape)), self._ranking
        found, keys = selection_scratch(s)
        memory = np.zeros(2)
        return lambda x, out: project_sparse(
            x.ravel(), s, ranking, memory, found, keys, out.ravel()
        )
