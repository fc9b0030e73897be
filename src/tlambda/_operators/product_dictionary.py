"""A sparse matrix or a linear operator as a dictionary: kernels call Python for its products."""

import functools
import math
from abc import abstractmethod

import numpy as np

from tlambda._operators.dense_dictionary import DenseDictionary
from tlambda._operators.dictionary import Dictionary, Equivalent, served_in_python
from tlambda._operators.iterative_frame import IterativeFrame
from tlambda._operators.products import Equations, Products
from tlambda._types import Array, DType, default_rtol
from tlambda.kernels._address import Bound
from tlambda.kernels._view import DENSE, FORWARD, WHOLE_ADJOINT, View

_MOST_CELLS_STORED = 1 << 22
_PROBES, _UNEVEN_COLUMNS = 48, 3.0  # So many tell a column's norm to about 10%.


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
        self.factors = _reciprocal_norms(products)
        self._system = system = Equations(products, dtype, factors=self.factors)
        super().__init__(*system.shape, dtype)
        self._products, self._precision, self.work = products, precision, sum(system.shape)
        if (weights := products.row_weights) is not None:
            self.row_weights = (weights / weights.min()).repeat(1 + system.is_split)

    def _forward(self, a: Array) -> Array:
        return self._system.forward(a)

    def _adjoint(self, samples: Array) -> Array:
        return self._system.adjoint(samples)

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
        """It keeps the columns of one size, as ranking by size overlooks the light ones."""
        m, system, peak = self.equations, self._system, self.factors.max()
        frame = IterativeFrame(self._products, self.dtype, self._precision, self.factors / peak)
        projection = _Projection(frame, self.work, 1 / peak)
        return Equivalent(projection, lambda c: frame.whiten(system.measurements(c[:, :m])))


class _Projection(_Callbacks):
    """M⁺M, by LSQR, times the gain for atoms of unit norm. Its samples are signals."""

    is_tight = True

    def __init__(self, frame: IterativeFrame, work: int, factor: float) -> None:
        super().__init__(frame.length, frame.length, frame.dtype)
        self._frame, self._gain = frame, math.sqrt(frame.length / frame.rank)
        self.rank, self.factors, self.work = frame.rank, np.array([factor * self._gain]), work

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
        rng, m = np.random.default_rng(0), products.matrix.shape[0]
        probes = (products.adjoint(rng.choice([-1.0, 1.0], m)) for _ in range(_PROBES))
        norms = np.sqrt(sum(np.abs(probe / products.norm) ** 2 for probe in probes) / _PROBES)
        norms = norms.astype(float)
        if not 0 < (peak := norms.max()) < np.inf:
            return np.ones(norms.size)
        # A column that is only rounding beside the others is not blown up.
        norms[norms <= 100 * np.finfo(products.dtype).eps * peak] = peak
        if peak <= _UNEVEN_COLUMNS * norms.min():
            norms[:] = np.sqrt(np.mean(norms**2))
        return 1 / (products.norm * norms)
    sizes = abs(products.matrix).astype(float)
    peaks = sizes.max(axis=0).toarray().ravel()
    sizes.data = (sizes.data / np.where(peaks > 0, peaks, 1)[sizes.indices]) ** 2
    norms = peaks * np.sqrt(sizes.sum(axis=0))
    return np.divide(1, norms, out=np.zeros(norms.size), where=norms > 0)
