"""A sparse matrix or linear operator as a frame, through its products alone."""

import threading
from typing import Any

import numpy as np

from tlambda import _scaling
from tlambda._operators.frame import Frame, InnerSolveError
from tlambda._operators.products import Equations, Products
from tlambda._scratch import ThreadScratch
from tlambda._types import Array, DType, default_rtol

_MOST_INNER_STEPS = 5000


class IterativeFrame(Frame):
    """Without a basis of the row space, samples are signals that lie in it: A = M⁺M and A* = I."""

    def __init__(
        self, products: Products, dtype: DType, precision: DType, factors: Any = 1.0
    ) -> None:
        """That of M·diag(factors)."""
        weights = 1 / products.norm if products.row_weights is None else products.row_weights
        self._system = Equations(products, dtype, weights, factors)
        self.length = self.sample_size = self._system.shape[1]
        self.shape, self.dtype, self.sample_dtype = (self.length,), dtype, dtype
        self.rank = min(self._system.shape)
        self._wide, self._precision = np.promote_types(dtype, np.float64), precision
        self._scratch = ThreadScratch()
        self.last_solve = threading.local()  # has this thread's `steps`

    def whiten(self, b: Array) -> Array:
        return np.array([self._samples(self._system.data(row)) for row in b], self.dtype)

    def forward(self, x: Array, out: Array) -> None:
        signals = x.astype(np.promote_types(x.dtype, float), copy=False).reshape(len(out), -1)
        for signal, image in zip(signals, out, strict=True):
            image[...] = self._samples(self._system.forward(signal))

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
        forward, adjoint = self._system.forward, self._system.adjoint
        system = LinearOperator(self._system.shape, forward, adjoint, dtype=self._wide)
        tolerance = np.finfo(self._precision).eps
        with np.errstate(all="ignore"):
            x, reason, steps, _, _, matrix_norm, *_ = lsqr(
                system, b, atol=tolerance, btol=tolerance, conlim=0, iter_lim=_MOST_INNER_STEPS
            )
            # LSQR trusts its recurrences, which a wrong adjoint or lost digits deceive.
            remainder = b - forward(x)
            slope = np.linalg.norm(adjoint(remainder))
        self.last_solve.steps = steps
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
