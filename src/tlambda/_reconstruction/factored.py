"""`Splitting` without a basis, for so few samples that the data's prox can be solved for.

That takes two products with a small matrix for a whole stack of problems, where conjugate
gradients keep directions for each. The size decides, never how the operator is stored.
"""

import math

import numpy as np

from tlambda._reconstruction.model import Model
from tlambda._reconstruction.penalties import Entries
from tlambda._reconstruction.system import System
from tlambda._reconstruction.units import flat
from tlambda._types import Array, as_reals

_MOST_EQUATIONS, _MOST_CELLS = 256, 1 << 19  # in reals


def _equations(model: Model, data: Array) -> Array:
    """Problems × signals × the reals that measure one of them."""
    return flat(data).reshape(len(data), 1 if model.has_maps else model.channels, -1)


def is_small(model: Model, data: Array) -> bool:
    count = _equations(model, data).shape[2]
    unknowns = math.prod(model.shape) * (2 if model.dtype.kind == "c" else 1)
    return count <= _MOST_EQUATIONS and count * unknowns <= _MOST_CELLS


class FactoredSplitting:
    """The operator's rows, turned so that they are orthogonal. Its attributes are `Splitting`'s."""

    def __init__(self, system: System, model: Model, data: Array) -> None:
        samples, self.gradient = _equations(model, data), system.adjoint(data)
        units = np.eye(samples.shape[2], dtype=samples.dtype).view(data.dtype)
        rows = flat(system.adjoint(units.reshape(len(units), -1, data.shape[2]))).astype(float)
        powers, turn = np.linalg.eigh(np.nan_to_num(rows @ rows.T))  # The status reports a NaN.
        self._powers = np.maximum(powers, 0)
        self._rows, self._samples = (
            part.astype(samples.dtype) for part in (turn.T @ rows, samples @ turn)
        )
        self.x, self.thresholds, self.change = (
            np.zeros_like(self.gradient),
            np.zeros(len(data)),
            math.nan,
        )
        self._entries = Entries(self.x.shape, model.dtype, model.settings.nonneg)

    def advance(self, weights: Array, steps: int) -> None:
        stiffness = (weights / self.thresholds)[:, None, None]
        gains = (1 / (self._powers + stiffness)).astype(self._rows.dtype)
        x = as_reals(self.x).reshape(-1, self._rows.shape[1])
        for _ in range(steps):
            move = as_reals(self._entries.relax(self.x, self.thresholds)).reshape(x.shape)
            misfit = self._samples - ((x + move) @ self._rows.T).reshape(self._samples.shape)
            move += (gains * misfit).reshape(len(x), -1) @ self._rows
            x += move
        self.change = float(np.linalg.norm(move))

    def answer(self) -> Array:
        return self._entries.shrunk.copy()
