"""What a detector's numbers say beside the pattern: which pixels failed, and how noisy it is."""

import math

import numpy as np

from tlambda._types import Array

_EIGER_GAP = 2**32 - 1  # It survives in frames that were converted to a wider type.
_TELLING, _FEWEST_LEVELS = 0.01, 4  # So many values must be whole to within this, to be counts.
_ROOT_VARIANCE = 0.25  # of the square root of a count, unless most counts are zero


def marked(frame: Array) -> Array:
    """The pixels whose value says that nothing was measured: negative counts, or the largest.

    Negative fractions are no marks, but what is left of subtracting a background.
    """
    if frame.dtype.kind == "b":
        return np.zeros(frame.shape, bool)
    is_negative = (frame < 0) & np.isfinite(frame)
    if (frame[is_negative] % 1).any():
        is_negative[...] = False
    is_largest = frame == np.iinfo(frame.dtype).max if frame.dtype.kind in "iu" else False
    return is_negative | is_largest | (frame.itemsize >= 4 and frame == _EIGER_GAP)


def counting_noise(magnitudes: Array) -> float:
    """The relative error that counting photons gives these measured magnitudes.

    NaN unless their squares are counts: whole numbers, or whole multiples of the least of them.
    """
    intensities = np.square(magnitudes, dtype=np.float64)
    if not 0 < intensities.sum() < math.inf:
        return math.nan
    rounding = 4 * np.finfo(magnitudes.dtype).eps
    for photon in (intensities[intensities > 0].min(), 1.0):
        counts = np.rint(intensities / photon)
        is_whole = np.allclose(intensities / photon, counts, rtol=rounding, atol=0)
        # Rounding would hide the fractions of large numbers.
        if is_whole and np.unique(counts[counts * rounding < _TELLING]).size >= _FEWEST_LEVELS:
            variance = min(_ROOT_VARIANCE * counts.size, np.count_nonzero(counts))
            return math.sqrt(variance / counts.sum())
    return math.nan


def shift_error(magnitudes: Array, known: Array, shift: Array) -> float:
    """The relative change of the magnitudes when they move by these fractions of a pixel."""
    values = np.where(known, magnitudes / (magnitudes[known].max() or 1), np.nan)
    changes = [
        np.nansum((part * np.diff(values, axis=axis)) ** 2) for axis, part in enumerate(shift)
    ]
    return math.sqrt(sum(changes) / (np.nansum(values**2) or 1))
