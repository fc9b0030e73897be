"""A sparse matrix or a linear operator as a dictionary: kernels call Python for its products."""

import functools
import math
from abc import abstractmethod

import numpy as np

from tlambda._operators.balancing import column_factors
from tlambda._operators.dense_dictionary import DenseDictionary
from tlambda._operators.dictionary import Dictionary, Equivalent, served_in_python
from tlambda._operators.iterative_frame import IterativeFrame
from tlambda._operators.products import Equations, Products
from tlambda._types import Array, DType, default_rtol
from tlambda.kernels._address import Bound
from tlambda.kernels._view import DENSE, FORWARD, WHOLE_ADJOINT, View

_MOST_CELLS_STORED = 1 << 22


class _Callbacks(Dictionary):
    """No Gram matrix is ever built, so a complex operator need only be linear over the reals."""

    @abstractmethod
    def _forward(self, a: Array) -> Array: ...

    @abstractmethod
    def _adjoint(self, samples: Array) -> Array: ...

    def _functions(self, view: View) -> list[Bound]:
        return 2 * [served_in_python(view, self._serve)]

    def _serve(self, view: View, task: int, count: int) -> None:
        samples = view.samples.view(self.dtype)[: self.equations]
        if task == FORWARD:
            a = (
                view.signal.astype(self.dtype)
                if count == DENSE
                else np.zeros(self.size, self.dtype)
            )
            a[view.at[: max(count, 0)]] = view.entries[: max(count, 0)]
            samples[:] = self._forward(a)
            view.request["work"] = self._last_work()
            return
        x = self._adjoint(samples)
        view.entries[:count] = x[view.at[:count]]
        if task == WHOLE_ADJOINT:
            with np.errstate(over="ignore"):  # The status reports it.
                view.signal[:] = x

    def _last_work(self) -> int:
        return self.work


class ProductDictionary(_Callbacks):
    def __init__(self, products: Products, dtype: DType, precision: DType) -> None:
        self._system = system = Equations(products, dtype)
        super().__init__(*system.shape, dtype)
        self._products, self._precision, self.work = products, precision, sum(system.shape)
        self.factors = _reciprocal_norms(products)
        if (weights := products.row_weights) is not None:
            self.row_weights = (weights / weights.min()).repeat(1 + system.is_split)

    def _forward(self, a: Array) -> Array:
        return self._system.forward(a * self.factors)

    def _adjoint(self, samples: Array) -> Array:
        return self._system.adjoint(samples) * self.factors

    def apply(self, a: Array) -> Array:
        return np.array([*map(self._forward, a)])

    @functools.cached_property
    def plainer(self) -> Equivalent | None:
        """With stored columns, if they are few and give the operator's own products."""
        m, n = self.equations, self.size
        if m * n > _MOST_CELLS_STORED:
            return None
        if m < n:
            matrix = np.conj([self._adjoint(np.eye(1, m, i, self.dtype)[0]) for i in range(m)])
        else:
            matrix = np.transpose([self._forward(np.eye(1, n, j, self.dtype)[0]) for j in range(n)])
        # This shows a wrong adjoint, and an operator that is linear only over the reals.
        probe = np.random.default_rng(0).standard_normal(n * self.dtype.itemsize // 8)
        image = self._forward(probe := probe.view(self.dtype))
        error = np.linalg.norm(matrix @ probe - image)
        if not error < 100 * default_rtol(self._precision) * np.linalg.norm(image):
            return None
        stored = DenseDictionary(matrix, self.dtype)
        return Equivalent(stored, lambda c: c[:, :m], keeps_residuals=True)

    @functools.cached_property
    def whitened(self) -> Equivalent:
        """With columns of one size too, as ranking by size overlooks the light ones."""
        products, m, system = self._products, self.equations, self._system
        factors = column_factors(products.column_norms(), float(np.finfo(products.dtype).eps))
        if factors is not None:
            products = Products(products.with_columns_times(factors), products.dtype)
        frame, ratios = IterativeFrame(products, self.dtype, self._precision), np.zeros(self.size)
        gains = 1 if factors is None else factors
        np.divide(gains, self.factors, out=ratios, where=self.factors > 0)
        return Equivalent(
            _Projection(frame, ratios, self.work),
            lambda c: frame.whiten(system.measurements(c[:, :m])),
        )


class _Projection(_Callbacks):
    """M⁺M, by LSQR, times the gain for atoms of unit norm. Its samples are signals."""

    is_tight = True

    def __init__(self, frame: IterativeFrame, factors: Array, work: int) -> None:
        super().__init__(frame.length, frame.length, frame.dtype)
        self._frame, self._gain = frame, math.sqrt(frame.length / frame.rank)
        self.rank, self.factors, self.work = frame.rank, factors * self._gain, work

    def _forward(self, a: Array) -> Array:
        image = np.empty((1, self.size), self.dtype)
        self._frame.forward(a * self._gain, image)
        return image[0]

    def _adjoint(self, samples: Array) -> Array:
        return samples * self._gain

    def _last_work(self) -> int:
        return self.work * (2 + self._frame.last_solve.steps)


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
