"""The ℓ₁ norm, as a prox operator."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks, _scaling
from tlambda._sets.by_row import are_finite
from tlambda._sets.channels import checked_axis, group_norms, require_axis
from tlambda._sets.geometry import broadcast_target, spread_over
from tlambda._sets.proximal import Proximable, step_size
from tlambda._sets.shrinkage import bind_shrinkage
from tlambda._sets.wavelet import Wavelet, checked_basis
from tlambda._types import Array, DType, Shape, real_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._geometry import soft_threshold


class L1(Proximable):
    """The function Σ weight·|x|.

    Parameters
    ----------
    weight
        Not negative: a scalar, or without a basis an array.
    basis
        A `Wavelet`: the sum is over the details in that orthonormal basis. The value and the prox
        map are both averaged over all cyclic shifts, which gives the exact prox map of a convex
        function that lies a little below that value.
    axis
        This axis runs over channels that share one support: |x| is the norm over them.
    shape
        The shape of x, for solvers that flatten it, as PyProximal's do. Without it a flat image
        is taken for a signal of one dimension.
    """

    def __init__(
        self,
        weight: ArrayLike = 1.0,
        *,
        basis: Wavelet | None = None,
        axis: int | None = None,
        shape: int | tuple[int, ...] | None = None,
    ) -> None:
        self._weight = _checks.frozen("weight", weight, real=True)
        _checks.require("weight", self._weight >= 0, "a negative value")
        self._basis, self._axis = checked_basis(basis), checked_axis(axis)
        self._shape = None if shape is None else _checks.shape("shape", shape)
        if basis is not None and self._weight.ndim:
            raise ValueError(
                f"weight must be one number with a basis, not shape {self._weight.shape}"
            )

    def _aligned(self, x: ArrayLike) -> Array:
        point = _checks.array("x", x)
        if self._shape is not None:
            _checks.fits("x", point.shape, self._shape, "L1")
            point = point.reshape(self._shape)
        point = point.reshape(broadcast_target("x", point.shape, self._weight.shape, "L1"))
        if self._axis is not None:
            require_axis(self._axis, point.shape)
            if ((1,) * (point.ndim - self._weight.ndim) + self._weight.shape)[self._axis] > 1:
                raise ValueError(
                    f"weight has shape {self._weight.shape}, but the channels along "
                    f"axis={self._axis} share one weight"
                )
        return point

    def _channels_first(self, point: Array) -> Array:
        return point[None] if self._axis is None else np.moveaxis(point, self._axis, 0)

    def prox(self, x: ArrayLike, tau: float = 1.0) -> Array:
        """Soft thresholding: shrink each modulus by tau·weight, and keep the sign or phase."""
        point, threshold = self._aligned(x), step_size(tau) * self._weight
        if self._basis is not None and point.size:
            return self._shrunk_details(point, float(threshold)).reshape(np.shape(x))
        norms = group_norms(point, self._axis)
        direction = np.sign(point) if self._axis is None else point / np.where(norms, norms, 1)
        shrunk = direction * np.maximum(norms - threshold, 0)
        return np.asarray(shrunk, point.dtype).reshape(np.shape(x))

    def _bind(self, shape: Shape, dtype: DType, tau: float) -> Bound | None:
        """The prox map as a kernel, if it acts entry by entry."""
        if self._basis is not None or self._axis is not None:
            return None
        point = self._aligned(np.zeros(shape, dtype))
        weight, flat = spread_over(self._weight, point.shape, real_dtype(dtype)), point.reshape(-1)
        slots = {"weight": weight}
        return Bound(soft_threshold, (flat, flat), (weight.reshape(-1), tau), slots=slots)

    def _slot_rows(self, rows: dict[str, Array], dtype: DType) -> dict[str, Array] | None:
        is_valid = rows.keys() == {"weight"} and are_finite(rows) and np.all(rows["weight"] >= 0)
        return rows if is_valid else None

    def _shrunk_details(self, point: Array, threshold: float) -> Array:
        scale = _scaling.power_of_two(point)
        signals = np.ascontiguousarray(self._channels_first(point)) / scale
        shrunk, out = np.empty_like(signals), np.empty_like(point)
        shrink = bind_shrinkage(self._basis, (1, *signals.shape), point.dtype, garrote=False)
        shrink(signals[None], np.array([threshold / scale]), shrunk[None])
        np.multiply(shrunk, scale, out=self._channels_first(out))
        return out

    def __call__(self, x: ArrayLike) -> float:
        """The function's value."""
        point = self._aligned(x)
        if self._basis is None:
            return float(np.sum(self._weight * group_norms(point, self._axis)))
        details = self._basis._details(self._channels_first(point))
        return float(self._weight * sum(gain * group_norms(d, 0).sum() for gain, d in details))

    def _options(self) -> dict[str, Any]:
        options = {"basis": self._basis, "axis": self._axis, "shape": self._shape}
        return {name: value for name, value in options.items() if value is not None}

    def __reduce__(self) -> tuple[Any, tuple[Array]]:
        return functools.partial(L1, **self._options()), (self._weight,)

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self._options().items())
        return f"L1({self._weight if self._weight.size <= 4 else '…'}{options})"
