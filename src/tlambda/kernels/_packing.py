"""Between the transform Z of a packed real array, x[even] + i·x[odd], and its half spectrum X.

With H columns, X(k) = E + tO and X(−k + H) = conj(E − tO), where E = (Z(k) + conj(Z(−k)))/2,
O = (Z(k) − conj(Z(−k)))/2 and t = −i·exp(−iπk/H). The way back has the same form with conj(t).
"""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import like


@helper
def _butterflies(own: Array, other: Array, turns: Array, inverse: bool) -> None:
    gain, sign = like(own, 1.0 if inverse else 0.5), like(own, -1.0 if inverse else 1.0)
    for k in range(turns.size >> 1):
        re, im = 2 * k, 2 * k + 1
        even_re, even_im = gain * (own[re] + other[re]), gain * (own[im] - other[im])
        odd_re, odd_im = gain * (own[re] - other[re]), gain * (own[im] + other[im])
        turned_re = turns[re] * odd_re - sign * turns[im] * odd_im
        turned_im = turns[re] * odd_im + sign * turns[im] * odd_re
        own[re], own[im] = even_re + turned_re, even_im + turned_im
        other[re], other[im] = even_re - turned_re, turned_im - even_im


@kernel
def repack(
    rows: Array,
    real_rows: Array,
    mirrors: Array,
    turns: Array,
    spare: Array,
    real_spare: Array,
    inverse: bool,
) -> None:
    """Z to X in place, or X to 2Z, as unscaled inverses need. `real_` marks views as reals."""
    last = spare.size - 1
    for row in range(mirrors.size):
        if mirrors[row] < row:
            continue
        own, other = rows[row], rows[mirrors[row]]
        if not inverse:
            own[last], other[last] = own[0], other[0]  # Z has period H.
        # A reversed copy, because one loop that runs both ways does not vectorise.
        for k in range(spare.size):
            spare[k] = other[np.uint64(last - k)]
        _butterflies(real_rows[row], real_spare, turns, inverse)
        for k in range(spare.size):
            other[np.uint64(last - k)] = spare[k]
