"""Undoing what Fourier magnitudes cannot tell."""

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks, _scaling
from tlambda._operators.grid import point_reflection
from tlambda._types import Array


def align(x: ArrayLike, reference: ArrayLike) -> Array:
    """The copy of `x` nearest to `reference` among those with the same Fourier magnitudes.

    It searches all cyclic shifts by whole pixels, the twin conj(x[−k]), and the global phase
    (the sign, if both arrays are real).
    """
    image, target = _checks.array("x", x), _checks.array("reference", reference)
    if image.shape != target.shape:
        raise ValueError(f"x has shape {image.shape}, but reference has shape {target.shape}")
    if image.ndim == 0 or image.size == 0:
        raise ValueError(f"x must be an array with entries, not of shape {image.shape}")
    spectrum = np.fft.fftn(target / _scaling.power_of_two(target))

    def best_shift(twin: Array) -> tuple[float, Array]:
        own = np.fft.fftn(twin / _scaling.power_of_two(twin))
        overlap: Array = np.fft.ifftn(spectrum * own.conj())
        if "c" not in (image.dtype.kind, target.dtype.kind):
            overlap = overlap.real
        shift = np.unravel_index(np.argmax(np.abs(overlap)), overlap.shape)
        moved = np.roll(twin, shift, axis=tuple(range(twin.ndim)))
        return abs(overlap[shift]), moved * (np.sign(overlap[shift]).item() or 1)

    return max(map(best_shift, (image, point_reflection(image).conj())), key=lambda pair: pair[0])[
        1
    ]
