"""The weight that suits the noise, from how well the answer so far would predict a new sample.

That error is the noise plus whatever of the signal is too faint to find. The weight is a multiple
of its size in one entry of the back-projection A*c. With few samples the multiple is small: more
of the error is then signal, and a weight lowers each entry by more. The multiples are empirical;
`python -m bench.reconstruction weights` compares their choice with the best.
"""

import math
from typing import Any

import numpy as np

from tlambda._reconstruction.fit import DataFit
from tlambda._types import Array, as_reals, real_dtype
from tlambda.kernels._shrink import count_unknowns

FEWEST_TO_WITHHOLD_FROM = 12
_MOST_WITHHELD = 256
_MOST_USED = 0.8  # The count is inflated until a run settles, and says little beyond this.
_STRETCH, _FEWEST_STRETCHES = 32, 10
_GOLDEN = (5**0.5 - 1) / 2


def _views(fit: DataFit, signals: Array) -> int:
    """How many channels see each signal: all of them with maps, or else one."""
    return int(fit.samples.shape[1] // signals.shape[1])


def _in_an_entry(fit: DataFit, views: int, sample_noise: Array) -> Array:
    """Of the back-projection. Unit maps average the noise of their channels."""
    return fit.sampling.noise_gain / math.sqrt(views) * sample_noise


def _components(samples: Array) -> int:
    return int(samples.shape[1] * (2 if samples.dtype.kind == "c" else 1))


def _power(samples: Array) -> Array:
    """Summed over the channels."""
    return np.asarray((np.abs(samples) ** 2).sum(axis=1, dtype=float))


def free_share(signals: Array, thresholds: Array, equations: int) -> Array:
    """Of the data, after soft thresholding has fitted `signals` to them.

    The residual over this is the error on a new sample: generalised cross-validation.
    """
    entries, unknowns = signals.reshape(*signals.shape[:2], -1), np.empty(len(signals))
    scratch = np.empty(entries.shape[2], real_dtype(signals.dtype))
    count_unknowns(as_reals(entries), thresholds, signals.dtype.kind == "c", scratch, unknowns)
    return np.asarray(1 - np.minimum(unknowns / equations, _MOST_USED))


def multiple(coverage: float) -> float:
    """For soft thresholding, with this many equations an unknown."""
    return 0.4 + 1.1 * min(1, coverage)


def evenly_spread(wanted: int, count: int) -> Array:
    """Some of `count` places, in step with no period of a mask."""
    return np.unique((np.arange(1, wanted + 1) * _GOLDEN % 1 * count).astype(int))


def samples_to_withhold(count: int) -> Array:
    return evenly_spread(min(count // FEWEST_TO_WITHHOLD_FROM, _MOST_WITHHELD), count)


def loudest_noise(fit: DataFit) -> Array:
    """Its power is at most that of the faintest stretches of the data, such as high frequencies."""
    power = _power(fit.samples)
    stretches = power.shape[1] // _STRETCH
    if stretches < _FEWEST_STRETCHES:
        return np.full(len(power), np.inf)
    means = power[:, : stretches * _STRETCH].reshape(len(power), stretches, -1).mean(axis=2)
    # Of pure noise, a tenth of the stretches lie this far below the mean.
    shortfall = 1 - 1.28 * math.sqrt(2 / (_STRETCH * _components(fit.samples)))
    return np.asarray(np.quantile(means, 0.1, axis=1) / shortfall)


class WithheldErrors:
    """Plain cross-validation, where a redundant basis leaves no count of the unknowns."""

    def __init__(self, fit: DataFit, signals: Array, withheld: Any) -> None:
        self._fit, self._views, self._withheld = fit, _views(fit, signals), withheld
        self.power = self._typical_power(fit.misfit)

    def _typical_power(self, samples: Array) -> Array:
        """The median passes over the few, such as low frequencies, that are mostly signal."""
        power = _power(samples[self._withheld])
        median_over_mean = (1 - 2 / (9 * _components(samples))) ** 3  # of χ²: Wilson and Hilferty
        return np.asarray(np.median(power, axis=1) / median_over_mean)

    def low_weights(self) -> Array:
        return 0.4 * _in_an_entry(self._fit, self._views, np.sqrt(self.power))

    def weights(self, loudest: Array) -> Array:
        """The nearer the noise comes to the typical sample, the less is lost by shrinking.

        What is too loud to be noise is texture, which only matters as far as samples are missing.
        """
        density, size = self._fit.sampling.density, self._typical_power(self._fit.samples)
        noise = np.minimum(self.power, loudest)
        share = np.divide(noise, size, out=np.ones(len(noise)), where=noise < size)
        # The last term makes up for λ, as a garrote without it hardly lowers what it keeps.
        least = 0.3 + 0.6 * min(1, density * self._views) + 1.1 * density**3
        for_noise = (least + (2 - least) * share**3) * np.sqrt(noise)
        # Where the data hold the whole of a noisy image, that much would wipe out its texture.
        for_noise *= 1 - 0.25 * (min(1, density * self._views) * share) ** 3
        for_texture = min(least, 0.6 * (1 - density)) * np.sqrt(self.power)
        return _in_an_entry(self._fit, self._views, np.maximum(for_noise, for_texture))
