"""With few samples, a far better fit can escape stepwise search. `recover`'s routes look for it."""

import math

import numpy as np

from tlambda._operators.dictionary import EVEN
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
    # Centred rows are dependent, which would cost a singular value decomposition.
    kept = np.arange(design.roots.size) != (np.argmax(design.roots) if design.is_centred else -1)
    job = Job(Matrix(design.matrix[kept] * design.factors), settings, np.dtype(float))
    job.dictionary.row_weights = EVEN  # A sample near the mean must not count for more.
    indices, values, _ = job.solve(samples[:, kept], demands)
    return [at[x != 0] for at, x in zip(indices, values, strict=True)]
