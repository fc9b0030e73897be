"""Finding an image's support, for shrinkwrap."""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel


@helper
def _add_scaled(source: Array, start: int, weight: float, out: Array, at: int, count: int) -> None:
    for i in range(count):
        out[np.uint64(at + i)] += weight * source[np.uint64(start + i)]


@helper
def _blur(image: Array, shape: Array, weights: Array, spare: Array) -> None:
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


@kernel
def mark_bright(
    moduli: Array, shape: Array, weights: Array, threshold: float, spare: Array, mask: Array
) -> int:
    """Blur `moduli` in place, mark where they reach `threshold` times their peak, and count.

    They are flat, in single precision, and of this `shape`. The blur is cyclic.
    """
    _blur(moduli, shape, weights, spare)
    # Non-negative floats are ordered as their bits, whose maximum vectorises.
    bits, peak_bits = moduli.view(np.int32), np.int32(0)
    for i in range(bits.size):
        peak_bits = max(peak_bits, bits[i])
    level = np.float32(threshold) * np.int32(peak_bits).view(np.float32)
    count = 0
    for i in range(moduli.size):
        mask[i] = moduli[i] >= level
        count += 1 if mask[i] else 0
    return count
