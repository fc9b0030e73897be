"""A sparse matrix or linear operator as a frame, through LSQR."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tlambda import _scaling
from tlambda._operators.frame import Frame, InnerSolveError, ThreadScratch
from tlambda._operators.row_scaling import row_weights
from tlambda._types import Array, DType, as_reals, complex_dtype, default_rtol
from tlambda.kernels._spectrum import densify

_MOST_INNER_STEPS = 5000


class Products:
    """Mx and M*b for anything that `Matrix` takes."""

    def __init__(self, matrix: Any, dtype: DType) -> None:
        self.matrix, self.dtype = matrix, dtype
        self.is_operator = hasattr(matrix, "matvec")
        self._transpose = None if self.is_operator else matrix.T

    def forward(self, x: Array) -> Array:
        return self._apply(self.matrix.matvec, x) if self.is_operator else self.matrix @ x

    def adjoint(self, b: Array) -> Array:
        if not self.is_operator:
            return (self._transpose @ b.conj()).conj()
        try:
            return self._apply(self.matrix.rmatvec, b)
        except NotImplementedError:
            raise TypeError("M is a linear operator without an adjoint: give it rmatvec") from None

    def _apply(self, product: Callable[[Array], Array], vector: Array) -> Array:
        # Real operators may drop imaginary parts, and any may write to or keep their argument.
        if vector.dtype.kind == "c" and self.dtype.kind != "c":
            return self._apply(product, vector.real) + 1j * self._apply(product, vector.imag)
        result = np.array(product(vector.astype(np.promote_types(vector.dtype, self.dtype))))
        if result.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(f"M declares dtype {self.dtype} but returned complex values")
        return result.reshape(-1)


class IterativeFrame(Frame):
    """Without a basis of the row space, samples are signals that lie in it: A = M⁺M and A* = I."""

    def __init__(self, products: Products, dtype: DType) -> None:
        self._products = products
        m, self.length = map(int, products.matrix.shape)
        self.shape, self.dtype, self.sample_dtype = (self.length,), dtype, dtype
        self._split = dtype.kind != "c" and products.dtype.kind == "c"
        self._equations = 2 * m if self._split else m
        self.sample_size, self.rank = self.length, min(self._equations, self.length)
        self._wide = np.promote_types(dtype, np.float64)
        if not products.is_operator:
            self.row_weights = row_weights(abs(products.matrix).max(axis=1).toarray().reshape(-1))
        self._weights = np.ones(m) if self.row_weights is None else self.row_weights
        # LSQR squares what it sees, so bring the matrix to unit scale.
        probe = np.random.default_rng(0).standard_normal(self.length)
        self._weights = self._weights / _scaling.power_of_two(
            self._weights * products.forward(probe)
        )
        self._scratch = ThreadScratch(self.length, dtype)

    def _weighted(self, b: Array) -> Array:
        b = self._weights * b
        if self._split:
            return as_reals(b.astype(np.complex128, copy=False))
        return b if self.dtype.kind == "c" else b.real

    def _matvec(self, x: Array) -> Array:
        return self._weighted(self._products.forward(x))

    def _rmatvec(self, b: Array) -> Array:
        b = np.ascontiguousarray(b).view(np.complex128) if self._split else b
        x = self._products.adjoint(self._weights * b)
        return x if self.dtype.kind == "c" else x.real

    def _least_norm(self, b: Array) -> Array:
        """M⁺b for weighted data."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        if not np.isfinite(b).all():
            raise InnerSolveError("the operator returned NaN or infinity")
        scale = _scaling.power_of_two(b)
        b = (b / scale).astype(self._wide)
        shape = (self._equations, self.length)
        system = LinearOperator(shape, self._matvec, self._rmatvec, dtype=self._wide)
        tolerance = np.finfo(self.dtype).eps
        with np.errstate(all="ignore"):
            x, reason, steps, _, _, matrix_norm, *_ = lsqr(
                system, b, atol=tolerance, btol=tolerance, conlim=0, iter_lim=_MOST_INNER_STEPS
            )
            # LSQR trusts its recurrences, which a wrong adjoint or lost digits deceive.
            remainder = b - self._matvec(x)
            slope = np.linalg.norm(self._rmatvec(remainder))
        left, allowed = np.linalg.norm(remainder), 100 * default_rtol(self.dtype)
        fits = left <= allowed * np.linalg.norm(b) or slope <= allowed * matrix_norm * left
        if reason == 7 or not fits:
            raise InnerSolveError(
                f"LSQR could not project onto Mx = b in {steps} steps: M is too ill-conditioned, "
                "or its adjoint is wrong"
            )
        return x * scale

    def whiten(self, b: Array) -> Array:
        return np.array([self._least_norm(self._weighted(row)) for row in b], self.dtype)

    def forward(self, x: Array, out: Array) -> None:
        out[0] = self._least_norm(self._matvec(x.astype(self._wide, copy=False)))

    def forward_sparse(self, indices: Array, values: Array, counts: Array, out: Array) -> None:
        densify(indices, values, counts, out)
        for row in out:
            self.forward(row, row[None])

    def adjoint(self, samples: Array) -> Array:
        out = self._scratch.rows(len(samples))
        out[...] = samples
        return out

    def predict(
        self, indices: Array, values: Array, counts: Array, c: Array, remainder: Array
    ) -> Array:
        signals = self._scratch.rows(len(counts))
        densify(indices, values, counts, signals)
        dtype = complex_dtype(self.dtype) if self._split else self.dtype
        return np.array([self._products.forward(x) for x in signals], dtype)
