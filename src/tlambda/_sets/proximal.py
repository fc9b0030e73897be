"""What PyProximal's solvers ask of anything that has a prox map."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks
from tlambda._sets.by_row import ByRow, SetByRow
from tlambda._types import Array, DType


def step_size(tau: ArrayLike, ends: str = "[]") -> float:
    """The checked `tau` of a prox map. PyProximal's solvers pass an array of one."""
    if isinstance(tau, np.ndarray):
        if tau.size != 1:
            raise ValueError(f"tau must be one number, not an array of shape {tau.shape}")
        tau = tau.item()
    return _checks.number("tau", tau, ends=ends)


class Proximable:  # No ABC, whose `isinstance` would take a tenth of a small solve.
    """A function f that is known by its prox map."""

    hasgrad = False  # PyProximal's operators that wrap another read this.

    def __new__(cls, *arguments: Any, **named: Any) -> Any:
        for value in (*arguments, *named.values()):
            if isinstance(value, ByRow):
                return SetByRow(cls, arguments, named)
        return super().__new__(cls)

    def _slot_rows(self, rows: dict[str, Array], dtype: DType) -> dict[str, Array] | None:
        """From arguments by row, what each row puts in the `slots` of this set's bound map.

        None if the set cannot change rows so, or if a row is invalid. Then each gets its own set.
        """
        return None

    @abstractmethod
    def prox(self, x: ArrayLike, tau: float = 1.0) -> Array:
        """The point y that minimises tau·f(y) + ½‖y − x‖²."""

    def proxdual(self, x: ArrayLike, tau: float = 1.0) -> Array:
        """x − tau·prox(x/tau, 1/tau): for convex f, the prox map of its conjugate."""
        point, step = _checks.array("x", x), step_size(tau, ends="()")
        return point - step * self.prox(point / step, 1 / step)

    def grad(self, x: ArrayLike) -> Array:
        """x − prox(x), the gradient of f's Moreau envelope: for a set, of ½·distance²."""
        point = _checks.array("x", x)
        return point - self.prox(point)
