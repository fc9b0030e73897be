"""A sparse matrix or linear operator as a frame, through its products alone."""

from typing import Any

import numpy as np

from tlambda import _scaling
from tlambda._operators.frame import Frame, InnerSolveError
from tlambda._operators.products import Products
from tlambda._types import Array, DType, as_reals, default_rtol

_MOST_INNER_STEPS, _OUT_OF_STEPS = 5000, 7  # and LSQR's code for that


class Equations:
    """diag(weights)·M·diag(factors), for signals of one kind. For real ones a complex row is 2."""

    def __init__(self, products: Products, dtype: DType, weights: Any, factors: Any) -> None:
        self._products, self._weights, self._factors = products, np.asarray(weights, float), factors
        self._is_real = dtype.kind != "c"
        self.is_split = self._is_real and products.dtype.kind == "c"
        m, n = map(int, products.matrix.shape)
        self.shape = m * (1 + self.is_split), n

    def data(self, b: Array) -> Array:
        b = self._weights * b
        if self.is_split:
            return as_reals(b.astype(complex, copy=False))
        return b.real if self._is_real else b.astype(complex, copy=False)

    def measurements(self, data: Array) -> Array:
        """With split rows joined again."""
        return np.ascontiguousarray(data).view(complex) if self.is_split else data

    def forward(self, x: Array) -> Array:
        return self.data(self._products.forward(x * self._factors))

    def adjoint(self, data: Array) -> Array:
        x = self._products.adjoint(self._weights * self.measurements(data))
        return (x.real if self._is_real else x) * self._factors


class IterativeFrame(Frame):
    """Without a basis of the row space, samples are signals that lie in it: A = M⁺M and A* = I."""

    def __init__(self, products: Products, dtype: DType, precision: DType, factors: Any) -> None:
        """That of M·diag(factors)."""
        weights = 1 / products.gain if products.row_weights is None else products.row_weights
        self._system, self._precision = Equations(products, dtype, weights, factors), precision
        m, n = self._system.shape
        super().__init__((n,), dtype, n, min(m, n))

    def whiten(self, b: Array) -> Array:
        data = map(self._system.data, b)
        return np.array([solved(self._system, row, self._precision)[0] for row in data], self.dtype)

    def project(self, x: Array) -> tuple[Array, int]:
        """M⁺Mx for one signal, and the steps that it took."""
        wide = x.astype(np.promote_types(x.dtype, float), copy=False)
        return solved(self._system, self._system.forward(wide), self._precision)

    def forward(self, x: Array, out: Array) -> None:
        out[...] = [self.project(signal)[0] for signal in x.reshape(len(out), -1)]

    def adjoint(self, samples: Array) -> Array:
        return samples.copy()


def solved(system: Any, data: Array, precision: DType) -> tuple[Array, int]:
    """The least-squares solution of least norm, by LSQR, and the steps that it took.

    The system has a `shape`, `forward` and `adjoint`, which are good to this precision.
    """
    from scipy.sparse.linalg import LinearOperator, lsqr

    if not np.isfinite(data).all():
        raise InnerSolveError("the operator returned NaN or infinity")
    b, tolerance = data / (scale := _scaling.power_of_two(data)), np.finfo(precision).eps
    linear = LinearOperator(system.shape, system.forward, system.adjoint, dtype=b.dtype)
    with np.errstate(all="ignore"):
        x, reason, steps, _, _, matrix_norm, *_ = lsqr(
            linear, b, atol=tolerance, btol=tolerance, conlim=0, iter_lim=_MOST_INNER_STEPS
        )
        # LSQR trusts its recurrences, which a wrong adjoint or lost digits deceive. The remainder
        # must be normal to the range, as both of the operator's products see it.
        image, size = system.forward(x), np.linalg.norm(b)
        slope, skew = np.linalg.norm(system.adjoint(b - image)), abs(np.vdot(b - image, image).real)
    allowed = 100 * default_rtol(precision) * size
    if reason == _OUT_OF_STEPS or not (slope <= matrix_norm * allowed and skew <= size * allowed):
        raise InnerSolveError(
            f"LSQR could not project in {steps} steps: the operator is too ill-conditioned, or its "
            "adjoint is wrong"
        )
    return x * scale, steps
