"""Three ways to move each problem's weight from round to round, and to say when it has settled.

All state has one entry a problem, so that none depends on its neighbours.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from tlambda._reconstruction import noise
from tlambda._reconstruction.fit import DataFit
from tlambda._types import Array

LEAST = 1e-5  # of the back-projection's peak
_LONGEST_STRIDE, _SETTLED = math.log(3), 0.2  # changes of the weight's logarithm in one round
_AFTER_A_TURN, _OTHERWISE = 0.3, 1.5  # factors on the stride
# While the error still falls to this share in a round, the weight falls to that, down to a quarter.
_GAIN, _PROBE, _PROBED_TO = 0.97, 0.7, 0.25


class Weights(ABC):
    """`current` starts at `first`, and never goes below `least`."""

    def __init__(self, first: Array, least: Array) -> None:
        self.current, self._least = np.maximum(first, least), least

    def keep(self, problems: Array) -> None:
        """Go on with these alone."""
        state = vars(self).items()
        vars(self).update({name: v[problems] for name, v in state if isinstance(v, np.ndarray)})

    @abstractmethod
    def review(self, signals: Array, is_calm: Array, rounds_left: int) -> Array:
        """Set new weights, and return which have settled.

        Unless rounds are short, a weight only falls while the iterate `is_calm`: one that fell
        before the iterate had caught up would freeze it where it is.
        """


class Given(Weights):
    """Down to `least`, which is the caller's weight."""

    def review(self, signals: Array, is_calm: Array, rounds_left: int) -> Array:
        distance = np.log(self.current / self._least)
        is_late = distance > _LONGEST_STRIDE * (rounds_left - 1)
        stride = np.where(is_late, distance / rounds_left, _LONGEST_STRIDE * is_calm)
        self.current = np.where(stride < distance, self.current * np.exp(-stride), self._least)
        return np.asarray(distance == 0)


class _Following(Weights):
    def __init__(self, first: Array, least: Array) -> None:
        super().__init__(first, least)
        self._stride, self._change = np.full_like(first, _LONGEST_STRIDE), np.zeros_like(first)

    def _follow(self, wanted: Array, is_calm: Array, rounds_left: int) -> Array:
        """The goal lags behind the weight, so the two would circle if turns did not brake."""
        distance = np.log(np.maximum(wanted, self._least) / self.current)
        turned = distance * self._change < 0
        factor = np.where(turned, _AFTER_A_TURN, _OTHERWISE)
        self._stride = np.minimum(factor * self._stride, _LONGEST_STRIDE)
        stride = np.maximum(self._stride, np.abs(distance) / rounds_left)
        self._change = change = np.clip(distance, -stride, stride)
        moves = is_calm | (change > 0) | (rounds_left == 1)
        self.current = self.current * np.exp(np.where(moves, change, 0))
        return np.asarray(np.abs(np.where(turned, change, distance)) < _SETTLED)


class BySupport(_Following):
    """For soft thresholding of the entries themselves, whose non-zeros can be counted."""

    def __init__(self, wanted: Callable[[Array, Array], Array], first: Array, least: Array) -> None:
        """`wanted` takes the signals and their weights."""
        super().__init__(first, least)
        self._wanted = wanted

    def review(self, signals: Array, is_calm: Array, rounds_left: int) -> Array:
        return self._follow(self._wanted(signals, self.current), is_calm, rounds_left)


class ByWithholding(_Following):
    """Withhold a few samples, and follow their error with a low weight until it has settled.

    Only then is the weight for that error set, and do the samples join the others. A high weight
    causes an error that would seem to justify it.
    """

    def __init__(self, fit: DataFit, first: Array, least: Array) -> None:
        super().__init__(first, least)
        self._fit = fit
        self._withheld = (..., noise.samples_to_withhold(fit.samples.shape[2]))
        fit.trust[self._withheld] = 0
        self._loudest, self._probed_to = noise.loudest_noise(fit), _PROBED_TO * self.current
        self._last_error, self._is_set = np.full_like(first, np.inf), np.zeros(len(first), bool)

    def review(self, signals: Array, is_calm: Array, rounds_left: int) -> Array:
        was_set = self._is_set
        if was_set.all():
            return was_set
        errors = noise.WithheldErrors(self._fit, signals, self._withheld)
        gains = (errors.power < _GAIN**2 * self._last_error) & (self.current > self._probed_to)
        wanted = np.minimum(errors.low_weights(), np.where(gains, _PROBE * self.current, np.inf))
        settled = self._follow(np.where(was_set, self.current, wanted), is_calm, rounds_left)
        joins = ~was_set & ((settled & is_calm) | (rounds_left == 1))
        if joins.any():
            final = np.maximum(errors.weights(self._loudest), self._least)
            self.current = np.where(joins, final, self.current)
            self._fit.trust[joins] = 1
        self._last_error, self._is_set = errors.power, was_set | joins
        return was_set
