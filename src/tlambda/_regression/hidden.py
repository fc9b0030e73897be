"""With few samples, a far better fit can escape stepwise search. `recover`'s routes look for it."""

import math

import numpy as np

from tlambda._operators.matrix import Matrix
from tlambda._recovery.job import Job
from tlambda._recovery.settings import Demands, Settings
from tlambda._regression.design import Design
from tlambda._types import Array

# Where stepwise search misses a planted signal, these two measure about 0.5 and 2.
_EVIDENT, _ALIKE = 1.5, 8.0


def is_plausible(design: Design, at: Array, misfits: Array) -> bool:
    """Whether the forward steps, with these features and misfits, look like a search gone astray.

    That takes many steps for so few samples, none much better than chance, on unlike features.
    """
    m, n, s = design.roots.size, design.size, at.size
    if m >= 2.2 * s * math.log(math.e + n / s) + 3 * math.log(n):
        return False
    # The first step is left out: it may only find an offset that all features share.
    logs = np.log(np.maximum(misfits[: m // 2], 1e-15))
    by_chance = np.cumsum(2 * math.log(n) / (m - np.arange(1, logs.size)))
    if (logs[0] - logs[1:] - by_chance).max(initial=0) > _EVIDENT:
        return False
    return not design.is_centred or m * np.mean(design.gram_row(at[0]) ** 2) < _ALIKE


def recovered(design: Design, samples: Array, settings: Settings, demands: Demands) -> list[Array]:
    """The features that `recover` chooses for each row of samples."""
    # Dependent rows would cost a singular value decomposition.
    op = Matrix(_without_the_mean(design, design.matrix) * design.factors)
    job = Job(op, settings, np.dtype(float))
    # A sample near the mean must not count for more.
    job.dictionary.row_weights = None
    found = job.solve(_without_the_mean(design, samples.T).T, demands)
    rows = zip(found.indices, found.values, strict=True)
    return [at[x != 0] for at, x in rows]


def _without_the_mean(design: Design, columns: Array) -> Array:
    """Centred columns, reflected so that their first row vanishes and can be left out."""
    if not design.is_centred:
        return columns
    return columns[1:] - np.outer(design.roots[1:], columns[0] / (1 + design.roots[0]))
