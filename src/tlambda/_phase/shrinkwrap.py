"""Finding the support along with the image."""

from dataclasses import dataclass

import numpy as np

from tlambda import _checks
from tlambda._types import Array


@dataclass(frozen=True, kw_only=True)
class Shrinkwrap:
    """Support updates for `retrieve_phase`, after Marchesini and others.

    Every `every` steps the support becomes the pixels where the blurred modulus of the image
    exceeds `threshold` times its peak. The Gaussian blur starts `sigma` pixels wide and narrows
    by the factor `decay` an update, down to `min_sigma`.
    """

    threshold: float = 0.05
    every: int = 20
    sigma: float = 3.0
    min_sigma: float = 1.5
    decay: float = 0.97

    def __post_init__(self) -> None:
        _checks.number("threshold", self.threshold, 0.0, 1.0, "()")
        _checks.integer("every", self.every, 1)
        _checks.number("sigma", self.sigma)
        _checks.number("min_sigma", self.min_sigma)
        _checks.number("decay", self.decay, 0.0, 1.0, "(]")

    def _support(self, image: Array, step: int) -> Array:
        from scipy.ndimage import gaussian_filter

        width = self.sigma * self.decay ** (step // self.every - 1)
        width = max(width, min(self.sigma, self.min_sigma))
        blurred = gaussian_filter(np.abs(image), width, mode="wrap")
        return blurred >= self.threshold * blurred.max()
