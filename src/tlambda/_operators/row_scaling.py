"""Evening out the rows of a matrix, which leaves the solutions of Mx = b as they are."""

import numpy as np

from tlambda._types import Array

_BADLY_SCALED = 1e3


def row_weights(peaks: Array) -> Array | None:
    """Powers of two that even out rows with these largest entries, or None if they are even.

    Even rows are left alone so that data which no signal fits gets the ordinary least-squares
    treatment, not a weighted one.
    """
    used = peaks[peaks > 0].astype(np.float64)
    if used.max() / _BADLY_SCALED <= used.min():
        return None
    return np.ldexp(1.0, -np.frexp(np.where(peaks > 0, peaks, used.max()))[1])
