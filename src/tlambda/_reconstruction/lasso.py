"""Signals without a basis, behind an operator without orthonormal rows.

Their non-zeros can be counted, which tells the noise without withholding any of few samples.
"""

import math

import numpy as np

from tlambda._operators.base import Operator
from tlambda._reconstruction import noise, weights
from tlambda._reconstruction.factored import FactoredSplitting, is_small
from tlambda._reconstruction.maps import Maps
from tlambda._reconstruction.model import Model
from tlambda._reconstruction.rounds import Rounds
from tlambda._reconstruction.splitting import Splitting
from tlambda._reconstruction.system import system_of
from tlambda._reconstruction.units import row_norms
from tlambda._types import Array

# The threshold is this share of the geometric mean of the weight and the peak, so that large
# entries move fast while the weight is low; but within this factor of the weight.
_THRESHOLD_SHARE, _MOST_THRESHOLD = 0.5, 12.0
_FIRST_WEIGHT = 0.2  # of the back-projection's peak


class Lasso(Rounds):
    """`data` is problems × channels × m, and each problem's are of a size near 1."""

    _steps, _at_rest = (8, 900), 0.08

    def __init__(self, op: Operator, model: Model, maps: Maps | None, data: Array) -> None:
        is_exact = is_small(model, data)
        self._system = system_of(op, model, maps, balances=not is_exact)
        self._data = data = data * self._system.row_weights
        self.units, self.forward = np.full(len(data), 1 / self._system.gain), self._system.measure
        kind = FactoredSplitting if is_exact else Splitting
        self._splitting = kind(self._system, model, data)
        self.iterate = self._splitting.x
        start = self._splitting.gradient.copy()
        super().__init__(model, self._system.density, start)
        peaks = np.linalg.norm(start, axis=1).reshape(len(data), -1).max(axis=1)
        self._peaks = np.where(peaks > 0, peaks, 1).astype(float)
        self._multiple = noise.multiple(self._system.coverage())
        self._used = self._peaks.copy()

    @property
    def change(self) -> float:
        return self._splitting.change

    def _first_weights(self, given: Array | None) -> weights.Weights:
        first, least = _FIRST_WEIGHT * self._peaks, weights.LEAST * self._peaks
        if given is None:
            return weights.BySupport(self._weights_from_support, first, least)
        return weights.Given(first, np.where(given > 0, given, least))

    def _advance(self, weights: Array, steps: int) -> Array:
        self._used[self._problems] = weights
        between = _THRESHOLD_SHARE * np.sqrt(self._used * self._peaks)
        thresholds = np.minimum(between, _MOST_THRESHOLD * self._used)
        self._splitting.thresholds[:] = thresholds / self._density
        self._splitting.advance(self._used, steps)
        return self._splitting.answer()[self._problems]

    def _weights_from_support(self, signals: Array, used: Array) -> Array:
        rows, (_, channels, m) = self._problems, self._data.shape
        views = channels // signals.shape[1]
        misfit = row_norms(self._data[rows] - self._system.forward(self.iterate[rows])) / math.sqrt(
            m * views
        )
        parts = 2 if self._data.dtype.kind == "c" and signals.dtype.kind != "c" else 1
        equations = m * views * parts
        free = noise.free_share(signals, self._splitting.thresholds[rows], equations)
        return self._multiple * math.sqrt(self._density / parts) * misfit / free
