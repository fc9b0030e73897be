"""Signals without a basis, behind an operator without orthonormal rows.

Their non-zeros can be counted, which tells the noise without withholding any of few samples.
"""

import math

import numpy as np

from tlambda._operators.base import Operator
from tlambda._reconstruction import noise, weights
from tlambda._reconstruction.factored import Factored
from tlambda._reconstruction.maps import Maps
from tlambda._reconstruction.model import Model
from tlambda._reconstruction.penalties import Entries
from tlambda._reconstruction.prox import prox_of
from tlambda._reconstruction.rounds import Rounds
from tlambda._reconstruction.units import row_norms
from tlambda._types import Array

# The threshold is this share of the geometric mean of the weight and the peak, so that large
# entries move fast while the weight is low; but within this factor of the weight.
_THRESHOLD_SHARE, _MOST_THRESHOLD = 0.2, 3.5
_MOST_UNEVEN = 4.0  # Similar columns need that much more threshold to trade entries.
_FIRST_WEIGHT = 0.2  # of the back-projection's peak
# The first non-zeros use up the few strong directions of an ill-conditioned matrix, so the others
# are seen, and see the noise, only through its *unspent* power. This many take one direction.
_ENTRIES_A_DIRECTION = 3


class Lasso(Rounds):
    """`data` is problems × channels × m, and each problem's are of a size near 1."""

    _steps, _at_rest, _at_the_minimum = (6, 900), 0.12, 0.005

    def __init__(self, op: Operator, model: Model, maps: Maps | None, data: Array) -> None:
        self._entries = Entries(model, len(data))
        self._prox = prox = prox_of(op, model, maps, data, self._entries)
        prox.restart(withheld=np.empty(0, int))
        self._system, self._data, self.iterate = prox.system, prox.data, prox.x
        self.units, self.forward = np.full(len(data), 1 / self._system.gain), self._system.measure
        self._thresholds, start = np.zeros(len(data)), self._system.adjoint(self._data)
        super().__init__(model, self._system.density, start)
        peaks = np.linalg.norm(start, axis=1).reshape(len(data), -1).max(axis=1)
        self._peaks = np.where(peaks > 0, peaks, 1).astype(float)
        self._multiple = noise.multiple(self._system.coverage)
        self._unevenness = np.clip(self._system.unevenness, 1, _MOST_UNEVEN)
        self._used, self._unspent = self._peaks.copy(), np.ones(len(data))
        self._power_beyond = np.ones(1)
        if isinstance(prox, Factored) and self._system.is_ill_conditioned:
            self._power_beyond = prox.power_beyond()

    @property
    def change(self) -> float:
        return float(np.linalg.norm(self._prox.move))

    def _first_weights(self, given: Array | None) -> weights.Weights:
        first = _FIRST_WEIGHT * self._peaks
        least = weights.LEAST * math.sqrt(self._power_beyond[-1]) * self._peaks
        if given is None:
            return weights.BySupport(self._weights_from_support, first, least)
        return weights.Given(first, np.where(given > 0, given, least))

    def _advance(self, weights: Array, steps: int) -> Array:
        self._used[self._problems] = weights
        between = _THRESHOLD_SHARE * np.sqrt(self._used * self._peaks)
        thresholds = np.minimum(between, _MOST_THRESHOLD * self._used)
        self._thresholds = thresholds * self._unevenness / (self._density * self._unspent**0.5)
        self._prox.stiffen(self._used / self._thresholds)
        for _ in range(steps):
            self._prox.step(self._entries.relax(self.iterate, self._thresholds))
        if self._power_beyond.size > 1:
            self._spend()
        return self._entries.shrunk[self._problems]

    def _spend(self) -> None:
        """For good, or the thresholds would go round in circles."""
        found = self._entries.shrunk.any(axis=1).reshape(len(self._data), -1).sum(axis=1)
        left = self._power_beyond.take(found // _ENTRIES_A_DIRECTION, mode="clip")
        np.minimum(self._unspent, left, out=self._unspent)

    def _allowed_errors(self, weights: Array) -> Array:
        return np.asarray(super()._allowed_errors(weights) / self._unspent[self._problems])

    def _weights_from_support(self, signals: Array, used: Array) -> Array:
        rows, (_, channels, m) = self._problems, self._data.shape
        views = channels // signals.shape[1]
        misfit = row_norms(self._data[rows] - self._system.forward(self.iterate[rows])) / math.sqrt(
            m * views
        )
        parts = 2 if self._data.dtype.kind == "c" and signals.dtype.kind != "c" else 1
        equations = m * views * parts
        free = noise.free_share(signals, self._thresholds[rows], equations)
        in_an_entry = np.sqrt(self._density * self._unspent[rows] / parts) * misfit
        return np.asarray(self._multiple * in_an_entry / free)
