"""How finely a text file wrote its numbers, and so how far each may be from the true one."""

import functools
import re
from collections.abc import Iterable

import numpy as np

from tlambda._types import Array

_WRITTEN = re.compile(r"(?=[.,]?\d)(\d*)[.,]?(\d*)(?:[edq]([+-]?\d{1,3}))?", re.IGNORECASE)
# Shorter numbers, such as 0.15, were more likely chosen than rounded. Longer ones lose nothing.
_FEWEST_DIGITS, _MOST_DIGITS = 3, 14
_FINEST_PLAIN = 2.0**-10
_ENTRIES_A_PASS = 1 << 16


class Rounding:
    """Writers keep either so many decimals or so many significant digits, and may drop zeros.

    The most of each that any number has therefore bounds the error of all. `cells`, a sample of
    the text, shows trailing zeros; `values`, the whole array, shows what the sample missed.
    """

    def __init__(self, cells: Iterable[str], values: Array) -> None:
        self._cells, self._values = cells, values

    def __call__(self, values: Array) -> Array:
        """The largest error of each of these values from the file."""
        if values.dtype.kind == "c":
            return np.hypot(self(values.real), self(values.imag))
        if self._kept is None:
            return np.zeros(values.shape)
        last_place, digits = self._kept
        return np.maximum(last_place, _last_places(values, digits)) / 2

    @functools.cached_property
    def _kept(self) -> tuple[float, int] | None:
        """The value of the last decimal, and the significant digits. None for exact numbers."""
        digits, decimals = 1, -300
        for cell in self._cells:
            for whole, fraction, exponent in _WRITTEN.findall(cell):
                if significant := len((whole + fraction).lstrip("0")):
                    digits = max(digits, significant)
                    decimals = max(decimals, len(fraction) - int(exponent or 0))
        if digits > _MOST_DIGITS:
            return None
        last_place, are_plain = 10.0**-decimals, True
        for part in self._parts():
            while digits <= _MOST_DIGITS and not _are_multiples(part, _last_places(part, digits)):
                digits += 1
            if last_place and not _are_multiples(part, last_place):
                last_place = 0.0
            are_plain &= not np.fmod(part, _FINEST_PLAIN).any()
        # Counts, halves and quarters are exact, unless an exponent stands for their last digits.
        if (are_plain and decimals >= 0) or not _FEWEST_DIGITS <= digits <= _MOST_DIGITS:
            return None
        return last_place, digits

    def _parts(self) -> Iterable[Array]:
        for first in range(0, self._values.size, _ENTRIES_A_PASS):
            part = self._values.flat[first : first + _ENTRIES_A_PASS]
            part = part.view(part.real.dtype)
            yield part[np.isfinite(part) & (np.abs(part) > 1e-290)]


def _last_places(values: Array, digits: int) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10.0 ** (np.floor(np.log10(np.abs(values))) + 1 - digits)


def _are_multiples(values: Array, unit: Array | float) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        counts = values / unit
        return bool((np.abs(counts - np.rint(counts)) <= 1e-15 * np.abs(counts)).all())
