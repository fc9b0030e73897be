"""The weight that suits the noise, from how well the answer so far would predict a new sample.

That error is the noise plus whatever of the signal is too faint to find. The weight is a multiple
of its size in one entry of the back-projection A*c. With few samples the multiple is small: more
of the error is then signal, and a weight lowers each entry by more. The multiples are empirical;
`python -m bench.reconstruction weights` checks them on problems that they were not fitted to.
"""

import math

import numpy as np

from tlambda._reconstruction.fit import DataFit
from tlambda._reconstruction.sampling import Sampling
from tlambda._types import Array, as_reals, real_dtype
from tlambda.kernels._shrink import count_unknowns

_WITHHELD_SHARE, _MOST_WITHHELD = 1 / 12, 256
_MOST_USED = 0.8  # The count is inflated until a run settles, and says little beyond this.
_GOLDEN = (5**0.5 - 1) / 2


def row_norms(rows: Array) -> Array:
    """Of each problem. Its entries are near 1, so squares are safe."""
    reals = as_reals(rows.reshape(len(rows), -1))
    return np.sqrt(np.vecdot(reals, reals), dtype=float)


def _views(fit: DataFit, signals: Array) -> int:
    """How many channels see each signal: all of them with maps, or else one."""
    return int(fit.samples.shape[1] // signals.shape[1])


def _in_an_entry(sampling: Sampling, views: int, sample_noise: Array) -> Array:
    """Of the back-projection. Unit maps average the noise of their channels."""
    return sampling.noise_gain / math.sqrt(views) * sample_noise


def weights_from_support(
    sampling: Sampling, fit: DataFit, signals: Array, thresholds: Array
) -> Array:
    """Generalised cross-validation: the residual, over the share of the data that is left free."""
    views, unknowns = _views(fit, signals), np.empty(len(signals))
    entries = signals.reshape(*signals.shape[:2], -1)
    scratch = np.empty(entries.shape[2], real_dtype(signals.dtype))
    count_unknowns(as_reals(entries), thresholds, signals.dtype.kind == "c", scratch, unknowns)
    equations = sampling.frame.rank * sampling.trust.mean() * views
    used_share = np.minimum(unknowns / equations, _MOST_USED)
    residual = (1 - sampling.lam) * row_norms(fit.pull * sampling.trust**-0.5)
    noise = residual / math.sqrt(sampling.trust.size) / (1 - used_share)
    return (0.4 + 1.1 * min(1, sampling.density * views)) * _in_an_entry(sampling, views, noise)


def samples_to_withhold(count: int) -> Array:
    """A few, spread evenly, and in step with no period of a mask."""
    wanted = min(round(_WITHHELD_SHARE * count), _MOST_WITHHELD)
    return np.unique((np.arange(1, wanted + 1) * _GOLDEN % 1 * count).astype(int))


def weights_from_withheld(
    sampling: Sampling, fit: DataFit, signals: Array, withheld: Array
) -> Array:
    """Plain cross-validation, where a redundant basis leaves no count of the unknowns.

    Medians pass over the few samples, such as low frequencies, whose error is mostly signal. If
    the typical sample is predicted no better than by zero, its error is all noise.
    """
    error, size = (
        np.median((np.abs(part[..., withheld]) ** 2).sum(axis=1) * sampling.trust[withheld], axis=1)
        for part in (fit.misfit, fit.samples)
    )
    unexplained = np.divide(error, size, out=np.ones(len(error)), where=error < size)
    components = fit.samples.shape[1] * (2 if fit.samples.dtype.kind == "c" else 1)
    median_over_mean = (1 - 2 / (9 * components)) ** 3  # of χ²: Wilson and Hilferty
    noise = np.sqrt(error / median_over_mean, dtype=float)
    views = _views(fit, signals)
    # The last term makes up for λ, as a garrote without it hardly lowers what it keeps.
    least = 0.3 + 0.6 * min(1, sampling.density * views) + 1.1 * sampling.density**3
    return (least + (2 - least) * unexplained**3) * _in_an_entry(sampling, views, noise)
