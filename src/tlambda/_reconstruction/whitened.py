"""Further tries for a matrix whose weak directions `Search` would take too long to fit.

Orthogonalising the rows brings those out, and their noise too. So a new answer is kept only
where it predicts withheld samples much better than the last, which has even seen them.
"""

import threading

import numpy as np

from tlambda._batches import Columns
from tlambda._operators.base import Operator
from tlambda._operators.matrix import Matrix
from tlambda._reconstruction.maps import Maps
from tlambda._reconstruction.model import Model
from tlambda._reconstruction.search import Search
from tlambda._reconstruction.units import exponents, times_power_of_two
from tlambda._types import Array

_MOST_ROWS, _MOST_CELLS = 1024, 1 << 22  # The factorisation then takes a few seconds at most.
_ILL_CONDITIONED = 2.0  # unevenness; random patterns have 1 + m/n
_MUCH_BETTER = 0.5
_FLOORS = (3e-2, 1e-3)  # for noisy data; the last try goes down to the rounding

_Svd = tuple[Array, Array, Array]


class SearchThenWhiten(Search):
    """The size and the products decide on further tries, never how the matrix is stored."""

    def __init__(self, op: Operator, model: Model, maps: Maps | None, data: Array) -> None:
        super().__init__(op, model, maps, data)
        self._problem = op, model, maps, data

    def solve(self, given: Array | None, abandoned: threading.Event) -> Columns:
        answers = super().solve(given, abandoned)
        op, model, _, data = self._problem
        # A caller's weight is meant for the misfit as it stands.
        if not isinstance(op, Matrix) or model.settings.weight or not self._is_worth_a_try(op):
            return answers
        rows = np.array([*map(op._products.adjoint, np.eye(op.n_measurements, dtype=data.dtype))])
        if np.isfinite(rows).all() and rows.any():
            svd = np.linalg.svd(rows.conj().astype(np.result_type(rows, float)), False)
            for floor in (*_FLOORS, float(np.finfo(data.dtype).eps) ** (2 / 3)):
                self._try_whitened(answers, given, svd, floor)
                if abandoned.is_set() or svd.S[-1] > floor * svd.S[0]:
                    break
        return answers

    def _is_worth_a_try(self, op: Matrix) -> bool:
        m, n = op.n_measurements, op.signal_shape[0]
        if m > _MOST_ROWS or m * n > _MOST_CELLS or not self._withheld.size:
            return False
        if self._abandoned.is_set() or not np.isfinite(self.iterate).any():
            return False
        return np.ndim(self._system.row_weights) > 0 or self._system.unevenness() > _ILL_CONDITIONED

    def _try_whitened(self, answers: Columns, given: Array | None, svd: _Svd, floor: float) -> None:
        """Singular values below `floor` times the largest stay weak."""
        (op, model, maps, data), (left, values, right) = self._problem, svd
        gains = 1 / np.maximum(values, floor * values[0])
        whitened = ((data @ left.conj()) * (gains * values[0])) @ left.T
        powers = exponents(whitened)
        whitened = times_power_of_two(whitened, -powers).astype(data.dtype)
        matrix = Matrix((left * (gains * values)) @ right, real=op._real)
        second = Search(matrix, model, maps, whitened)
        found = second.solve(given, self._abandoned)
        ratios = np.ldexp(second.units / (self.units * values[0]), powers)
        factors = ratios.reshape(-1, *[1] * (self.iterate.ndim - 1))
        first = (answers["x"] / factors).astype(self.iterate.dtype)
        misfit = np.linalg.norm(second._data - second._system.forward(first), axis=1)
        wins = second._scores < _MUCH_BETTER * misfit[:, second._withheld].mean(axis=1)
        found["x"], found["weight"] = found["x"] * factors, found["weight"] * ratios
        self.iterate[wins] = (second.iterate * factors)[wins]
        for name, column in found.items():
            answers[name][wins] = column[wins]
