"""Which samples to withhold from an answer, and how well it predicts them."""

import numpy as np

from tlambda._reconstruction.noise import evenly_spread
from tlambda._types import Array

_MOST_WITHHELD, _FEW_WITHHELD = 2000, 100
_LONGEST_RUN, _FEWEST_RUNS = 4, 30
_OUTLIER = 1.5  # times the ninth decile
# Withheld samples do not show how much noise an answer has copied from the others. So it counts
# against it if those miss by less than this share as much.
_COPYING, _COST_OF_COPYING = 0.5, 0.25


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
    sizes = np.linalg.norm(misfit, axis=1).astype(float)
    fitted = np.delete(sizes, withheld, axis=1)
    predicted = sizes[:, withheld] if withheld.size else fitted
    most = np.maximum(_OUTLIER * np.quantile(predicted, 0.9, axis=1), fitted.max(axis=1))
    predicted = np.minimum(predicted, most[:, None])
    copying = np.fmax(0, _COPYING - fitted.mean(axis=1) / predicted.mean(axis=1))
    return np.asarray(np.sqrt(np.mean(predicted**2, axis=1)) * (1 + _COST_OF_COPYING * copying**2))
