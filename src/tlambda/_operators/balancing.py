"""Evening out a matrix. Scaling rows keeps the solutions of Mx = b, and columns their supports."""

import numpy as np

from tlambda._types import Array

_UNEVEN_ROWS, _UNEVEN_COLUMNS = 1e3, 3.0


def row_weights(peaks: Array) -> Array | None:
    """Powers of two that even out rows with these largest entries, or None if they are even.

    Even rows are left alone so that data which no signal fits gets the ordinary least-squares
    treatment, not a weighted one.
    """
    used = peaks[peaks > 0].astype(np.float64)
    if used.max() / _UNEVEN_ROWS <= used.min():
        return None
    is_row = peaks > max(1e-100 * used.max(), 1e-300)  # Others have underflowed, in effect.
    return np.ldexp(1.0, -np.frexp(np.where(is_row, peaks, used.max()))[1])


def column_factors(norms: Array, eps: float) -> Array | None:
    """What evens out columns with these norms, or None if they are even.

    A column that is only rounding beside the others is not blown up.
    """
    used = norms > 100 * eps * norms.max()
    if not used.any() or norms.max() <= _UNEVEN_COLUMNS * norms[used].min():
        return None
    return norms.max() / np.where(used, norms, norms.max())
