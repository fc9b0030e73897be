"""Between the transform Z of a packed real array, x[even] + i·x[odd], and its half spectrum X.

With H columns, X(k) = E + tO and X(−k + H) = conj(E − tO), where E = (Z(k) + conj(Z(−k)))/2,
O = (Z(k) − conj(Z(−k)))/2 and t = −i·exp(−iπk/H). The way back has the same form with conj(t).
"""

from typing import Any

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import like


@helper
def _butterfly(ar: Any, ai: Any, br: Any, bi: Any, tr: Any, ti: Any, gain: Any) -> Any:
    even_r, even_i, odd_r, odd_i = (
        gain * (ar + br),
        gain * (ai - bi),
        gain * (ar - br),
        gain * (ai + bi),
    )
    turned_r, turned_i = tr * odd_r - ti * odd_i, tr * odd_i + ti * odd_r
    return even_r + turned_r, even_i + turned_i, even_r - turned_r, turned_i - even_i


@kernel
def repack(rows: Array, mirrors: Array, turns: Array, inverse: bool) -> None:
    """Z to X in place, or X to 2Z, as unscaled inverses need. Arrays are viewed as reals."""
    one, width = np.uint64(1), np.uint64(turns.size)
    gain, sign = like(rows, 1.0 if inverse else 0.5), like(rows, -1.0 if inverse else 1.0)
    for row in range(mirrors.size):
        if mirrors[row] < row:
            continue
        own, other = rows[row], rows[mirrors[row]]
        if not inverse:  # Z has period H.
            own[width], own[width + one] = own[0], own[1]
            other[width], other[width + one] = other[0], other[1]
        # The loop below leaves out the mirror row's column 0 and this row's column H.
        if mirrors[row] != row:
            other[0], other[1], own[width], own[width + one] = _butterfly(
                other[0], other[1], own[width], own[width + one], turns[0], sign * turns[1], gain
            )
        count = turns.size >> 1 if mirrors[row] != row else (turns.size >> 2) + 1
        for k in range(count):
            i = np.uint64(k) << one
            j = width - i
            own[i], own[i + one], other[j], other[j + one] = _butterfly(
                own[i],
                own[i + one],
                other[j],
                other[j + one],
                turns[i],
                sign * turns[i + one],
                gain,
            )
