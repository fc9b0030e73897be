"""For fits too long for a dense basis: add features in batches, and fit them by LSQR."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from tlambda._regression.design import Design
from tlambda._regression.stepper import EXACT, Fit
from tlambda._types import Array

_GROWTH = 1 / 8
_MOST_BATCHES = 200
_ROUGH, _FINAL = (1e-6, 50), (1e-12, 2000)  # LSQR's tolerance and most iterations


def extended(
    design: Design, samples: Array, fit: Fit, limit: int, goal: float, positive: bool
) -> Fit:
    *_, fit = fit, *growth(design, samples, fit, limit, goal, positive)
    final = _fitted(design, samples, fit.at, fit.x, positive, *_FINAL)
    return final if final.misfit <= fit.misfit else fit


def growth(
    design: Design, samples: Array, fit: Fit, limit: int, goal: float, positive: bool
) -> Iterator[Fit]:
    """The rough fit after each batch."""
    for _ in range(_MOST_BATCHES):
        if fit.at.size >= limit or fit.misfit <= max(goal, EXACT):
            return
        c = design.correlate(samples - design.combine(fit.at, fit.x))
        gains = np.maximum(c, 0) ** 2 if positive else c**2
        gains[fit.at] = 0
        new = np.argsort(-gains, kind="stable")
        # Copies of one feature gain alike, and one of them is enough.
        is_first = np.r_[True, gains[new[1:]] < gains[new[:-1]] * (1 - 1e-6)]
        new = new[is_first & (gains[new] > 1e-10 * fit.misfit)]
        enough = 1 + np.searchsorted(np.cumsum(gains[new]), (fit.misfit - goal) / 2)
        new = new[: min(limit - fit.at.size, 1 + int(_GROWTH * fit.at.size), enough)]
        if not new.size:
            return
        at, x = np.r_[fit.at, new], np.r_[fit.x, np.zeros(new.size)]
        if (grown := _fitted(design, samples, at, x, positive, *_ROUGH)).misfit >= fit.misfit:
            return
        yield (fit := grown)


def _fitted(
    design: Design, samples: Array, at: Array, x: Array, positive: bool, tol: float, most: int
) -> Fit:
    part = design[at]
    op = LinearOperator((samples.size, at.size), part.product, part.correlate, dtype=float)
    x = lsqr(op, samples, atol=tol, btol=tol, conlim=1e6, iter_lim=most, x0=x)[0]
    if positive and (x < 0).any():
        return _fitted(design, samples, at[x > 0], x[x > 0], positive, tol, most)
    residual = samples - part.product(x)
    return Fit(at, x, float(residual @ residual))
