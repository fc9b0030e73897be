"""A sparse matrix or linear operator as a frame, through its products alone."""

import numpy as np

from tlambda import _scaling
from tlambda._operators.frame import Frame, InnerSolveError
from tlambda._operators.products import Products
from tlambda._scratch import ThreadScratch
from tlambda._types import Array, DType, as_reals, default_rtol

_MOST_INNER_STEPS = 5000


class ProductFrame(Frame):
    """The plain frame, A = M/‖M‖. For real signals a complex row counts as two."""

    def __init__(self, products: Products, dtype: DType) -> None:
        self._products = products
        m, self.length = map(int, products.matrix.shape)
        self.shape, self.dtype, self.sample_dtype = (self.length,), dtype, dtype
        self._split = dtype.kind != "c" and products.dtype.kind == "c"
        self.sample_size = self._equations = 2 * m if self._split else m
        self.rank = min(self._equations, self.length)
        self._weights: Array | np.float64 = np.float64(1 / products.norm)
        self._scratch = ThreadScratch()
        probe = np.random.default_rng(0).standard_normal(self.length)
        self.step = self.length / (_scaling.norm(self._matvec(probe)) ** 2 or 1)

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

    def _samples(self, weighted: Array) -> Array:
        return weighted

    def whiten(self, b: Array) -> Array:
        return np.array([self._samples(self._weighted(row)) for row in b], self.dtype)

    def forward(self, x: Array, out: Array) -> None:
        signals = x.astype(np.promote_types(x.dtype, float), copy=False).reshape(len(out), -1)
        for signal, image in zip(signals, out, strict=True):
            image[...] = self._samples(self._matvec(signal))

    def adjoint(self, samples: Array) -> Array:
        out = self._scratch.rows("signals", len(samples), self.length, self.dtype)
        for row, x in zip(samples, out, strict=True):
            x[...] = self._rmatvec(row.astype(np.promote_types(row.dtype, float), copy=False))
        return out


class IterativeFrame(ProductFrame):
    """Without a basis of the row space, samples are signals that lie in it: A = M⁺M and A* = I."""

    def __init__(self, products: Products, dtype: DType, precision: DType) -> None:
        super().__init__(products, dtype)
        self.sample_size, self.step = self.length, self.length / self.rank
        self._wide, self._precision = np.promote_types(dtype, np.float64), precision
        if products.row_weights is not None:
            self._weights = products.row_weights

    def adjoint(self, samples: Array) -> Array:
        out = self._scratch.rows("signals", len(samples), self.length, self.dtype)
        out[...] = samples
        return out

    def _samples(self, weighted: Array) -> Array:
        """M⁺b, by LSQR."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        if not np.isfinite(weighted).all():
            raise InnerSolveError("the operator returned NaN or infinity")
        scale = _scaling.power_of_two(weighted)
        b = (weighted / scale).astype(self._wide)
        shape = (self._equations, self.length)
        system = LinearOperator(shape, self._matvec, self._rmatvec, dtype=self._wide)
        tolerance = np.finfo(self._precision).eps
        with np.errstate(all="ignore"):
            x, reason, steps, _, _, matrix_norm, *_ = lsqr(
                system, b, atol=tolerance, btol=tolerance, conlim=0, iter_lim=_MOST_INNER_STEPS
            )
            # LSQR trusts its recurrences, which a wrong adjoint or lost digits deceive.
            remainder = b - self._matvec(x)
            slope = np.linalg.norm(self._rmatvec(remainder))
        left, allowed = np.linalg.norm(remainder), 100 * default_rtol(self._precision)
        size = np.linalg.norm(b)  # The remainder carries the rounding of b itself.
        fits = left <= allowed * size or slope <= matrix_norm * (
            allowed * left + 100 * tolerance * size
        )
        if reason == 7 or not fits:
            raise InnerSolveError(
                f"LSQR could not project onto Mx = b in {steps} steps: M is too ill-conditioned, "
                "or its adjoint is wrong"
            )
        return x * scale
