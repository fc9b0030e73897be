"""What PyProximal's solvers ask of anything that has a prox map."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks
from tlambda._types import Array


def step_size(tau: ArrayLike, ends: str = "[]") -> float:
    """The checked `tau` of a prox map. PyProximal's solvers pass an array of one."""
    if isinstance(tau, np.ndarray):
        if tau.size != 1:
            raise ValueError(f"tau must be one number, not an array of shape {tau.shape}")
        tau = tau.item()
    return _checks.number("tau", tau, ends=ends)


class Proximable(ABC):
    """A function f that is known by its prox map."""

    hasgrad = False  # PyProximal's operators that wrap another read this.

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
