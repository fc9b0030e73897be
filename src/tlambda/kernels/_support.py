"""Passes over an image and its support."""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import inner
from tlambda.kernels._select import POSITIVE_PART, kept_value


@kernel
def project_support(x: Array, mask: Array, ranking: int, out: Array) -> None:
    for i in range(x.size):
        value = kept_value(x, None, i, ranking)
        barred = ranking == POSITIVE_PART and value.real < 0
        out[i] = value if mask[i] and not barred else 0


@kernel
def compare_on_support(a: Array, y: Array, gain: float) -> tuple[float, float]:
    """The share of y's power where a is not zero, and ‖a − y‖. `gain` guards the squares."""
    inside = total = apart = 0.0
    for i in range(y.size):
        entry, difference = gain * y[i], gain * (a[i] - y[i])
        power = inner(entry, entry)
        inside += power if a[i] != 0 else 0.0
        total += power
        apart += inner(difference, difference)
    return inside / total if total > 0 else 0.0, np.sqrt(apart) / gain


@helper
def _add_scaled(source: Array, start: int, weight: float, out: Array, at: int, count: int) -> None:
    for i in range(count):
        out[np.uint64(at + i)] += weight * source[np.uint64(start + i)]


@kernel
def blur_cyclically(image: Array, shape: Array, weights: Array, spare: Array) -> None:
    """Convolve a flat image of this shape, in place, with centred `weights` along every axis."""
    block = image.size
    for length in shape:
        stride = block // length
        for i in range(image.size):
            spare[i], image[i] = image[i], 0
        for first in range(0, image.size, block):
            for tap in range(weights.size):
                shift = (tap - weights.size // 2) % length * stride
                _add_scaled(spare, first + shift, weights[tap], image, first, block - shift)
                _add_scaled(spare, first, weights[tap], image, first + block - shift, shift)
        block = stride
