"""Which samples to withhold from an answer, and how well it predicts them."""

import numpy as np

from tlambda._reconstruction.noise import evenly_spread
from tlambda._types import Array

_MOST_WITHHELD, _FEW_WITHHELD = 2000, 100
_LONGEST_RUN, _FEWEST_RUNS = 4, 30
_OUTLIER = 1.5  # times the ninth decile
_TELLING = 4.0  # Withheld samples that miss by more than this many times the others hide the noise.


def samples_to_withhold(count: int) -> Array:
    """A twelfth, or an eighth of few.

    They come in short runs: a measured sample errs as its neighbours do, which would predict it.
    """
    wanted = min(max(count // 12, min(count // 8, _FEW_WITHHELD)), _MOST_WITHHELD)
    run = max(1, min(_LONGEST_RUN, wanted // _FEWEST_RUNS))
    return np.unique(evenly_spread(wanted // run, count - run + 1)[:, None] + np.arange(run))


def prediction_errors(misfit: Array, withheld: Array) -> Array:
    """For problems × channels × m, the typical size at a withheld sample, or else at any.

    A few may miss by far more than any that is fitted, as nothing stands in for them, such as the
    lowest frequencies. They are cut down, or they alone would choose the weight.
    """
    fitted, predicted = _sizes(misfit, withheld)
    most = np.maximum(_OUTLIER * np.quantile(predicted, 0.9, axis=1), fitted.max(axis=1))
    return np.asarray(np.sqrt(np.mean(np.minimum(predicted, most[:, None]) ** 2, axis=1)))


def caution(misfit: Array, withheld: Array) -> Array:
    """A factor on the weight, for an operator that may be invertible.

    If no sample stands in for another, prediction cannot tell low noise from texture. Too low a
    weight then costs no more than the noise, and too high a one any multiple of it.
    """
    fitted, predicted = (np.mean(sizes**2, axis=1) for sizes in _sizes(misfit, withheld))
    return np.asarray(np.fmin(1, _TELLING**2 * fitted / predicted))


def _sizes(misfit: Array, withheld: Array) -> tuple[Array, Array]:
    sizes = np.linalg.norm(misfit, axis=1).astype(float)
    return np.delete(sizes, withheld, axis=1), sizes[:, withheld] if withheld.size else sizes
