"""Finding the support along with the image."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tlambda import _checks
from tlambda._types import Array
from tlambda.kernels._support import mark_bright

# Shares of the run, and the sweep's threshold then. A high one finds the object behind a beamstop,
# where a low one lets the background in. A low one then gives it back its faint parts, and the way
# up again tries ever tighter supports, which noisy and complex images need.
_PROGRESS = (0.1, 0.25, 0.4, 0.5, 0.6, 0.8)
_THRESHOLDS = (0.2, 0.1, 0.05, 0.005, 0.06, 0.2)
_SHARPEST, _SHARPEST_AT = 0.5, 0.3  # the blur in pixels, from that share on
_WIDEST = 0.8  # of the pixels that the data could just determine
_NEIGHBOURS = np.ones(3, np.float32)


@dataclass(frozen=True, kw_only=True)
class Shrinkwrap:
    """Support updates for `retrieve_phase`, after Marchesini and others.

    Every `every` steps the support becomes the pixels where the blurred modulus of the image
    exceeds `threshold` times its peak. The Gaussian blur starts `sigma` pixels wide and narrows
    by the factor `decay` an update, down to `min_sigma`.

    One threshold does not suit every pattern: behind a beamstop, try 0.2. ``shrinkwrap=True``
    needs no such choice, as it varies the threshold and keeps the best support.
    """

    threshold: float = 0.05
    every: int = 20
    sigma: float = 3.0
    min_sigma: float = 1.5
    decay: float = 0.97

    def __post_init__(self) -> None:
        _checks.number("threshold", self.threshold, 0.0, 1.0, "()")
        object.__setattr__(self, "every", _checks.integer("every", self.every, 1))
        _checks.number("sigma", self.sigma)
        _checks.number("min_sigma", self.min_sigma)
        _checks.number("decay", self.decay, 0.0, 1.0, "(]")

    def _blur_and_threshold(self, done: int, progress: float) -> tuple[float, float]:
        sigma = self.sigma * self.decay ** (done // self.every - 1)
        return max(sigma, min(self.sigma, self.min_sigma)), self.threshold


class Sweep(Shrinkwrap):
    """``shrinkwrap=True``: it tries many thresholds, and ends on the support that fitted best."""

    def _blur_and_threshold(self, done: int, progress: float) -> tuple[float, float]:
        way = min(progress / _SHARPEST_AT, 1.0)
        threshold = math.exp(np.interp(progress, _PROGRESS, np.log(_THRESHOLDS)))
        return self.sigma ** (1 - way) * _SHARPEST**way, threshold


def handicapped(error: float, mask: Array, most_pixels: float) -> float:
    """What compares fits on different supports: a looser one fits better, which is no merit."""
    # Neighbours count too, as scattered pixels were picked for fitting the noise.
    _, size = _marked(mask.astype(np.float32), _NEIGHBOURS, 1e-3)
    left_to_test = max(1 - size / most_pixels, 0.05)
    return error / left_to_test**2


class ShrinkingSupport:
    """The support of one start. Its schedule repeats after `period` steps."""

    def __init__(self, settings: Shrinkwrap, mask: Array, period: int, most_pixels: float) -> None:
        self._settings, self._period, self._most_pixels = settings, period, most_pixels
        self.mask = mask
        self.is_too_wide = bool(np.count_nonzero(mask) > _WIDEST * most_pixels)
        self._best: tuple[float, Array, Array] | None = None

    def steps_to_update(self, done: int) -> int:
        return self._settings.every - done % self._settings.every

    def _keep_if_best(self, iterate: Array, distance: float) -> None:
        if self.is_too_wide or (self._best and distance >= self._best[0]):
            return
        score = handicapped(distance, self.mask, self._most_pixels)
        if self._best is None or score < self._best[0]:
            self._best = score, self.mask, iterate.copy()

    def update(self, done: int, image: Array, iterate: Array, distance: float) -> bool:
        """Whether there is a new `mask`. It may come with an earlier `iterate`, set in place.

        `distance` says how well the present mask has fitted.
        """
        settings = self._settings
        if done == 0 or done % settings.every:
            return False
        progress = ((done - 1) % self._period + 1) / self._period
        if isinstance(settings, Sweep):
            is_late = progress >= _PROGRESS[-1]
            if is_late and self._best is None and not self.is_too_wide:
                return False
            self._keep_if_best(iterate, distance)
            if is_late and self._best is not None:
                _, self.mask, iterate[...] = self._best
                self._best, self.is_too_wide = None, False
                return True
        sigma, threshold = settings._blur_and_threshold(done, progress)
        self.mask, count, blurred = bright_part(image, sigma, threshold)
        most = max(int(_WIDEST * self._most_pixels), 1)
        self.is_too_wide = count > most
        if self.is_too_wide:  # Held at that size, it may yet recover.
            self.mask = blurred >= np.partition(blurred, -most, axis=None)[-most]
        return True


def bright_part(image: Array, sigma: float, threshold: float) -> tuple[Array, int, Array]:
    """Where the blurred modulus reaches this share of its peak, how often, and that modulus."""
    moduli = np.abs(image)
    blurred = np.divide(moduli, moduli.max() or 1, out=np.empty(image.shape, np.float32))
    weights = _gaussian(sigma, min(round(3 * sigma), 3 * max(image.shape)))
    return *_marked(blurred, weights, threshold), blurred


@functools.lru_cache(64)
def _gaussian(sigma: float, reach: int) -> Array:
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sigma if reach else 1)) ** 2)
    return (weights / weights.sum()).astype(np.float32)


def _marked(moduli: Array, weights: Array, threshold: float) -> tuple[Array, int]:
    mask, spare = np.empty(moduli.shape, bool), np.empty(moduli.size, np.float32)
    shape = np.array(moduli.shape)
    return mask, mark_bright(moduli.ravel(), shape, weights, float(threshold), spare, mask.ravel())
