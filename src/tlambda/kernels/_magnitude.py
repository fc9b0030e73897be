"""Imposing magnitudes: on entries, and on a spectrum. A negative target leaves its entry free."""

from typing import Any

import numpy as np

from tlambda._types import Array
from tlambda.kernels._address import addressable, call
from tlambda.kernels._fftw import Handle, execute
from tlambda.kernels._jit import helper
from tlambda.kernels._scalars import like
from tlambda.kernels._vectors import copy, spread


@helper
def _constants(reals: Array, free_factor: float) -> tuple[Any, Any, Any, Any]:
    """For `_imposed`: what is too small to square, what rescues it, one, and the free factor."""
    small, rescue = (2.0**-50, 2.0**90) if reals.itemsize == 4 else (2.0**-400, 2.0**700)
    return like(reals, small), like(reals, rescue), like(reals, 1.0), like(reals, free_factor)


@helper
def _imposed(real: Any, imag: Any, target: Any, constants: Any) -> tuple[Any, Any]:
    """The number of modulus `target` with this one's phase, which for zero is 0."""
    small, rescue, one, free_factor = constants
    size = abs(real) + abs(imag)
    gain = rescue if size < small else one / rescue if size > one / small else one
    along, across = one if size == 0 else gain * real, gain * imag
    factor = target / np.sqrt(along * along + across * across)
    return (
        free_factor * real if target < 0 else factor * along,
        free_factor * imag if target < 0 else factor * across,
    )


@addressable
def onto_absolute_values(x: Array, out: Array, targets: Array) -> None:
    for i in range(x.size):
        target = spread(targets, i)
        is_kept = (target < 0) | (x[i] != x[i])  # NaN must show.
        out[i] = x[i] if is_kept else -target if x[i] < 0 else target


@addressable
def onto_moduli(x: Array, out: Array, targets: Array) -> None:
    """Complex points, seen as reals."""
    constants = _constants(x, 1.0)
    for i in range(x.size >> 1):
        out[2 * i], out[2 * i + 1] = _imposed(x[2 * i], x[2 * i + 1], spread(targets, i), constants)


@addressable
def onto_both(x: Array, out: Array, split: int, first: int, second: int) -> None:
    """Call one map on the reals before `split`, and another on the rest."""
    call(first, (x[:split], out[:split]))
    call(second, (x[split:], out[split:]))


@addressable
def impose_on_spectrum(spectrum: Array, targets: Array, free_factor: float) -> None:
    """In place, on reals. Free coefficients are only rescaled."""
    constants = _constants(spectrum, free_factor)
    for i in range(targets.size):
        re, im = 2 * i, 2 * i + 1
        spectrum[re], spectrum[im] = _imposed(spectrum[re], spectrum[im], targets[i], constants)


@helper
def _impose_on_pairs(own: Array, other: Array, turns: Array, targets: Any, constants: Any) -> None:
    """From Z to 2X(k) and 2X(H − k), and with those imposed, back again."""
    for k in range(targets[0].size):
        re, im = 2 * k, 2 * k + 1
        even_re, even_im = own[re] + other[re], own[im] - other[im]
        odd_re, odd_im = own[re] - other[re], own[im] + other[im]
        turned_re = turns[re] * odd_re - turns[im] * odd_im
        turned_im = turns[re] * odd_im + turns[im] * odd_re
        first = _imposed(even_re + turned_re, even_im + turned_im, targets[0][k], constants)
        second = _imposed(even_re - turned_re, turned_im - even_im, targets[1][k], constants)
        even_re, even_im = first[0] + second[0], first[1] - second[1]
        odd_re, odd_im = first[0] - second[0], first[1] + second[1]
        turned_re = turns[re] * odd_re + turns[im] * odd_im
        turned_im = turns[re] * odd_im - turns[im] * odd_re
        own[re], own[im] = even_re + turned_re, even_im + turned_im
        other[re], other[im] = even_re - turned_re, turned_im - even_im


@addressable
def impose_on_packed(rows: Array, pairing: Any, targets: Array, free_factor: float) -> None:
    """As `impose_on_spectrum`, given the transform Z of a packed real array, x[even] + i·x[odd].

    With H columns, the spectrum is X(k) = E + tO and X(H − k) = conj(E − tO), where
    E = (Z(k) + conj(Z(−k)))/2, O = (Z(k) − conj(Z(−k)))/2 and t = −i·exp(−iπk/H). The way back has
    the same form with conj(t). `targets[row]` has those of X(row, k) and of X(−row, H − k).
    """
    real_rows, mirrors, turns, spare, real_spare = pairing
    constants, half = _constants(turns, free_factor / 2), targets.shape[2]
    for row in range(mirrors.size):
        if mirrors[row] < row:
            continue
        other = rows[mirrors[row]]
        count = half // 2 + 1 if mirrors[row] == row else half  # Each pair once.
        other[half] = other[0]  # Z has period H.
        # A reversed copy, because one loop that runs both ways does not vectorise.
        for k in range(count):
            spare[k] = other[np.uint64(half - k)]
        pair = targets[row, 0][:count], targets[row, 1][:count]
        _impose_on_pairs(real_rows[row], real_spare, turns, pair, constants)
        for k in range(count):
            other[np.uint64(half - k)] = spare[k]
        other[0] = other[half]


@addressable
def through_spectrum(
    x: Array, out: Array, padded: Array, plans: tuple[Handle, Handle], change: int
) -> None:
    """Transform, call `change` on the spectrum, and transform back. All are rows of reals."""
    for row in range(len(x)):
        copy(x[row], padded[row])
    execute(plans[0])
    call(change, (padded,))
    execute(plans[1])
    for row in range(len(x)):
        copy(padded[row][: x.shape[1]], out[row])
