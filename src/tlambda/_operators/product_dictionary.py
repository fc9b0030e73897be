"""A sparse matrix or a linear operator as a dictionary: kernels call Python for its products."""

import functools
import math
from collections.abc import Callable

import numpy as np

from tlambda._operators.dense_dictionary import DenseDictionary
from tlambda._operators.dictionary import Dictionary, Equivalent
from tlambda._operators.iterative_frame import Equations, IterativeFrame
from tlambda._operators.products import Products
from tlambda._types import Array, DType, Shape, default_rtol
from tlambda.kernels._address import Bound
from tlambda.kernels._view import DENSE, FORWARD, WHOLE_ADJOINT, View, in_python

_MOST_CELLS_STORED = 1 << 22
_PROBES, _UNEVEN_COLUMNS = 48, 3.0  # So many tell a column's norm to about 10%.


class _Callbacks(Dictionary):
    """No Gram matrix is ever built, so a complex operator need only be linear over the reals."""

    def __init__(
        self, shape: Shape, dtype: DType, forward: Callable, adjoint: Callable[[Array], Array]
    ) -> None:
        """`forward` gives the samples, and how many steps of LSQR they took."""
        super().__init__(shape[0], shape[1], dtype)
        self._forward, self._adjoint, self.work = forward, adjoint, sum(shape)

    def _functions(self, view: View) -> list[Bound]:
        forward, adjoint, work = self._forward, self._adjoint, self.work  # and no cycle with self
        samples = view.samples.view(self.dtype)[: self.equations]

        def serve(task: int, count: int) -> None:
            if task == FORWARD:
                a = np.zeros(view.signal.size, samples.dtype)
                if count == DENSE:
                    a[:] = view.signal
                else:
                    a[view.at[:count]] = view.entries[:count]
                samples[:], steps = forward(a)
                view.request["work"] = work * (1 + steps)
                return
            x = adjoint(samples)
            view.entries[:count] = x[view.at[:count]]
            if task == WHOLE_ADJOINT:
                with np.errstate(over="ignore"):  # The status reports it.
                    view.signal[:] = x

        return 2 * [Bound(in_python, (view.request,), (id(serve),), keeps=serve)]


class ProductDictionary(_Callbacks):
    def __init__(self, products: Products, dtype: DType, precision: DType) -> None:
        self.factors = _reciprocal_norms(products)
        self._system = system = Equations(products, dtype, 1.0, self.factors)
        super().__init__(system.shape, dtype, lambda a: (system.forward(a), 0), system.adjoint)
        self._products, self._precision = products, precision
        if (weights := products.row_weights) is not None:
            self.row_weights = (weights / weights.min()).repeat(1 + system.is_split)

    @functools.cached_property
    def stored(self) -> Equivalent | None:  # type: ignore[override]
        (m, n), system = self._system.shape, self._system
        if m * n > _MOST_CELLS_STORED:
            return None
        if m < n:
            matrix = np.conj([system.adjoint(np.eye(1, m, i, self.dtype)[0]) for i in range(m)])
        else:
            matrix = np.array([system.forward(np.eye(1, n, j, self.dtype)[0]) for j in range(n)]).T
        # This shows a wrong adjoint, and an operator that is linear only over the reals.
        probe = np.random.default_rng(0).standard_normal(n * self.dtype.itemsize // 8)
        image = system.forward(probe := probe.view(self.dtype))
        error = np.linalg.norm(matrix @ probe - image)
        if not error < 100 * default_rtol(self._precision) * np.linalg.norm(image):
            return None
        return Equivalent(DenseDictionary(matrix, self.dtype), lambda c: c, keeps_residuals=True)

    @functools.cached_property
    def whitened(self) -> Equivalent:
        """M⁺M by LSQR, with columns of one size, as ranking by size overlooks the light ones."""
        system, peak, gain = self._system, self.factors.max(), math.sqrt(self.size / self.rank)
        frame = IterativeFrame(self._products, self.dtype, self._precision, self.factors / peak)
        products = (lambda a: frame.project(gain * a)), (lambda samples: gain * samples)
        tight = _Callbacks((self.size, self.size), self.dtype, *products)
        tight.is_tight, tight.rank, tight.factors = True, self.rank, np.array([gain / peak])
        return Equivalent(tight, lambda c: frame.whiten(system.measurements(c)))


def _reciprocal_norms(products: Products) -> Array:
    """Of the columns; for an operator, estimates that count only where they plainly differ."""
    if products.is_operator:
        rng, m = np.random.default_rng(0), products.matrix.shape[0]
        probes = (products.adjoint(rng.choice([-1.0, 1.0], m)) for _ in range(_PROBES))
        norms = np.sqrt(sum(np.abs(probe / products.gain) ** 2 for probe in probes) / _PROBES)
        norms = norms.astype(float)
        if not 0 < (peak := norms.max()) < np.inf:
            return np.ones(norms.size)
        # A column that is only rounding beside the others is not blown up.
        norms[norms <= 100 * np.finfo(products.dtype).eps * peak] = peak
        if peak <= _UNEVEN_COLUMNS * norms.min():
            norms[:] = np.sqrt(np.mean(norms**2))
        return 1 / (products.gain * norms)
    sizes = abs(products.matrix).astype(float)
    peaks = sizes.max(axis=0).toarray().ravel()
    sizes.data = (sizes.data / np.where(peaks > 0, peaks, 1)[sizes.indices]) ** 2
    norms = peaks * np.sqrt(sizes.sum(axis=0))
    return np.divide(1, norms, out=np.zeros(norms.size), where=norms > 0)
