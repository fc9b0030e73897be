"""A sparse matrix or a linear operator as a dictionary: kernels call Python for its products."""

import contextlib
import functools
from abc import abstractmethod

import numpy as np

from tlambda._operators.balancing import column_factors
from tlambda._operators.dictionary import NO_WEIGHTS, Dictionary, Fits, Problems
from tlambda._operators.frame import Frame, InnerSolveError
from tlambda._operators.iterative_frame import IterativeFrame
from tlambda._operators.matrix_dictionary import MatrixDictionary, row_energies
from tlambda._operators.products import Products
from tlambda._scaling import norm
from tlambda._types import Array, DType, as_reals
from tlambda._watch import Watch
from tlambda.kernels._matrix_view import MatrixView


class _Callbacks(MatrixDictionary):
    """No Gram matrix is ever built, so a complex operator need only be linear over the reals."""

    @abstractmethod
    def _forward(self, a: Array) -> Array: ...

    @abstractmethod
    def _adjoint(self, samples: Array) -> Array: ...

    def view(self, capacity: int, watch: Watch) -> MatrixView:
        signal = self.scratch.rows("signal", 1, self.size, self.dtype)[0]
        samples = self.scratch.rows("samples", 1, self.pitch, self.dtype)[0]
        narrow = self.narrow_dtype
        return MatrixView(
            self.scratch.rows("gradient", 1, self.size, narrow)[0],
            NO_WEIGHTS,
            self.size,
            np.empty((0, 0), self.dtype),
            np.empty((0, 0), narrow),
            np.empty((0, 0), narrow),
            np.empty(0, np.int64),
            np.empty(0, narrow),
            signal,
            samples,
            watch.handle(lambda: np.copyto(samples, self._forward(signal)), (self, "forward")),
            watch.handle(lambda: np.copyto(signal, self._adjoint(samples)), (self, "adjoint")),
        )

    def _as_measured(self, samples: Array) -> Array:
        return np.ascontiguousarray(samples).view(complex) if self.is_split else samples


class ProductDictionary(_Callbacks):
    def __init__(self, products: Products, is_split: bool, dtype: DType, precision: DType) -> None:
        m, n = map(int, products.matrix.shape)
        super().__init__((2 * m if is_split else m, n), is_split, dtype)
        self._products, self._precision = products, precision
        self.factors = _reciprocal_norms(products)
        if (weights := products.row_weights) is not None:
            self.row_weights = (weights / weights.min()).repeat(1 + is_split)

    def _forward(self, a: Array) -> Array:
        image = self._products.forward(a * self.factors)
        return as_reals(image.astype(complex, copy=False)) if self.is_split else image

    def _adjoint(self, samples: Array) -> Array:
        x = self._products.adjoint(self._as_measured(samples)) * self.factors
        return x if self.dtype.kind == "c" else x.real

    def remainders(self, c: Array, fits: Fits) -> tuple[Array, Array]:
        left = c.view(self.dtype).copy()
        for remainder, at, values, count in zip(left, *fits, strict=True):
            a = np.zeros(self.size, self.dtype)
            a[at[:count]] = values[:count]
            remainder -= self._forward(a)
        return left, row_energies(left)

    @functools.cached_property
    def _frame(self) -> IterativeFrame:
        return IterativeFrame(self._products, self.dtype, self._precision)

    def distances(self, remainders: Array) -> Array:
        with contextlib.suppress(InnerSolveError):
            return np.array([*map(norm, self._frame.whiten(self._as_measured(remainders)))])
        return np.full(len(remainders), np.nan)

    @functools.cached_property
    def whitened(self) -> Dictionary:
        """With the columns evened out too, as ranking by size overlooks the light ones."""
        products, frame = self._products, self._frame
        factors = column_factors(products.column_norms(), float(np.finfo(products.dtype).eps))
        if factors is not None:
            products = Products(products.with_columns_times(factors), products.dtype)
            frame = IterativeFrame(products, self.dtype, self._precision)
        ratios = np.zeros(self.size)
        np.divide(
            1 if factors is None else factors, self.factors, out=ratios, where=self.factors > 0
        )
        return _Projection(frame, self.is_split, ratios)


class _Projection(_Callbacks):
    """A = M⁺M, by LSQR. Its samples are signals."""

    def __init__(self, frame: Frame, has_split_data: bool, factors: Array) -> None:
        super().__init__((frame.length, frame.length), False, frame.dtype)
        self._frame, self._has_split_data = frame, has_split_data
        self.rank, self.is_tight, self.factors = frame.rank, True, factors

    def problems(self, b: Array) -> Problems:
        return super().problems(self._frame.whiten(b.view(complex) if self._has_split_data else b))

    def _forward(self, a: Array) -> Array:
        image = np.empty((1, self.size), self.dtype)
        self._frame.forward(a, image)
        return image[0]

    def _adjoint(self, samples: Array) -> Array:
        return samples


def _reciprocal_norms(products: Products) -> Array:
    """Of the columns; for an operator, estimates that count only where they plainly differ."""
    if products.is_operator:
        norms = products.column_norms()
        factors = column_factors(norms, float(np.finfo(products.dtype).eps))
        typical = np.sqrt(np.mean((norms if factors is None else norms * factors) ** 2))
        gain = 1 / (products.norm * typical) if 0 < typical < np.inf else 1.0
        return gain * (np.ones(norms.size) if factors is None else factors)
    sizes = abs(products.matrix).astype(float)
    peaks = sizes.max(axis=0).toarray().ravel()
    sizes.data = (sizes.data / np.where(peaks > 0, peaks, 1)[sizes.indices]) ** 2
    norms = peaks * np.sqrt(sizes.sum(axis=0))
    return np.divide(1, norms, out=np.zeros(norms.size), where=norms > 0)
