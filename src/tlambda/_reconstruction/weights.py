"""How the weight of each problem moves from round to round, and when that problem is done."""

import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from tlambda._types import Array

_LONGEST_STRIDE = math.log(3)
_AFTER_A_TURN, _OTHERWISE = 0.3, 1.5  # factors on the stride
_SETTLED = 0.2  # a stride, as a logarithm


@dataclass
class Weights:
    """One entry a problem, so that none depends on its neighbours."""

    current: Array
    least: Array
    stride: Array  # the most that the logarithm may change in a round
    last_change: Array

    @classmethod
    def starting_at(cls, first: Array, least: Array) -> Self:
        stride = np.full_like(first, _LONGEST_STRIDE)
        return cls(np.maximum(first, least), least, stride, np.zeros_like(first))

    def keep(self, problems: Array) -> None:
        for field in fields(self):
            setattr(self, field.name, getattr(self, field.name)[problems])

    def follow(self, wanted: Array, may_fall: Array, rounds_left: int) -> Array:
        """Move towards a goal that itself depends on the weight. Returns which have settled.

        The iterate lags behind its weight, so the pair would circle if turns did not slow it.
        And a weight that fell before the iterate had caught up would freeze it where it is.
        """
        distance = np.log(np.maximum(wanted, self.least) / self.current)
        turned = distance * self.last_change < 0
        factor = np.where(turned, _AFTER_A_TURN, _OTHERWISE)
        self.stride = np.minimum(factor * self.stride, _LONGEST_STRIDE)
        stride = np.maximum(self.stride, np.abs(distance) / rounds_left)
        self.last_change = change = np.clip(distance, -stride, stride)
        self.current = self.current * np.exp(np.where(may_fall | (change > 0), change, 0))
        return np.asarray(np.abs(np.where(turned, change, distance)) < _SETTLED)

    def descend(self, may_fall: Array, rounds_left: int) -> Array:
        """Move towards `least`. Returns which were there already."""
        distance = np.log(self.current / self.least)
        is_late = distance > _LONGEST_STRIDE * (rounds_left - 1)
        stride = np.where(is_late, distance / rounds_left, _LONGEST_STRIDE * may_fall)
        self.current = np.where(stride < distance, self.current * np.exp(-stride), self.least)
        return np.asarray(distance == 0)
