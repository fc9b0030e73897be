"""The ℓ₁ norm, as a prox operator."""

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks
from tlambda._sets.geometry import broadcast_target
from tlambda._types import Array


class L1:
    """The function Σ weight·|x|. `weight` is a scalar or an array, and not negative."""

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self._weight = _checks.frozen("weight", weight, real=True)
        _checks.require("weight", self._weight >= 0, "a negative value")

    def _aligned(self, x: ArrayLike) -> Array:
        point = _checks.array("x", x)
        return point.reshape(broadcast_target("x", point.shape, self._weight.shape, "L1"))

    def prox(self, x: ArrayLike, tau: float = 1.0) -> Array:
        """Soft thresholding: shrink each modulus by tau·weight, and keep the sign or phase."""
        point, step = self._aligned(x), _checks.number("tau", tau)
        shrunk = np.sign(point) * np.maximum(np.abs(point) - step * self._weight, 0)
        return np.asarray(shrunk, point.dtype).reshape(np.shape(x))

    def __call__(self, x: ArrayLike) -> float:
        """The function's value."""
        return float(np.sum(self._weight * np.abs(self._aligned(x))))

    def __reduce__(self) -> tuple[type, tuple[Array]]:
        return L1, (self._weight,)

    def __repr__(self) -> str:
        return f"L1({self._weight if self._weight.size <= 4 else '…'})"
