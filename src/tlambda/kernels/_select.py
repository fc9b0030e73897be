"""Top-s selection in linear time and O(s) scratch space.

One scan collects the entries above a floor. Whenever the scratch fills up it is cut back to its
s best, which raises the floor. Candidates stay in index order, so ties go to the lowest index.
"""

from typing import Any

import numpy as np
from numba import types

from tlambda._types import Array
from tlambda.kernels._bits import trailing_zeros
from tlambda.kernels._jit import by_type, helper, kernel
from tlambda.kernels._lanes import at_least, load, mask_above
from tlambda.kernels._lanes import width as lanes_width
from tlambda.kernels._scalars import is_complex, like

# What an entry is ranked by.
MODULUS, REAL_PART, POSITIVE_PART = 0, 1, 2

_BLOCK = 64
_RESCUE = 2.0**600


def ranking_for(real: bool, nonneg: bool) -> int:
    return POSITIVE_PART if nonneg else REAL_PART if real else MODULUS


@kernel
def scratch_size(s: int) -> int:
    """The length that `top_s` needs of its two scratch arrays to select `s` entries."""
    return 2 * s + 2 * _BLOCK


def selection_scratch(s: int) -> tuple[Array, Array]:
    size = scratch_size.py_func(s)  # type: ignore[attr-defined]
    return np.empty(size, np.int64), np.empty(size, np.float64)


def _key(value: Any, flip: Any, real_gain: float, imag_gain: float) -> Any:
    """What grows with an entry's rank. `flip` is -1, or 0 where negative parts do not count."""
    real = value.real * flip if value.real < 0 else value.real
    if not np.iscomplexobj(value):
        return real
    return (np.float64(real) * real_gain) ** 2 + (np.float64(value.imag) * imag_gain) ** 2


@by_type(_key)
def _compiled_key(value: Any, flip: Any, real_gain: Any, imag_gain: Any) -> Any:
    def unsquared(value: Any, flip: Any, real_gain: Any, imag_gain: Any) -> Any:
        return value * flip if value < 0 else value

    def squared(value: Any, flip: Any, real_gain: Any, imag_gain: Any) -> Any:
        real = (value.real * flip if value.real < 0 else value.real) * real_gain
        imag = value.imag * imag_gain
        return real * real + imag * imag

    return squared if isinstance(value, types.Complex) else unsquared


def _has_lanes(v: Any) -> bool:
    return False


def _hits(v: Any, start: Any, flip: Any, bound: Any) -> Any:
    """One bit for each entry of a whole block, set if its key is above the bound."""
    raise NotImplementedError


def _is_real_and_contiguous(array: Any) -> bool:
    return array.layout == "C" and isinstance(array.dtype, types.Float)


@by_type(_has_lanes)
def _compiled_has_lanes(v: Any) -> Any:
    answer = _is_real_and_contiguous(v)
    return lambda v: answer


@by_type(_hits)
def _compiled_hits(v: Any, start: Any, flip: Any, bound: Any) -> Any:
    def by_lanes(v: Any, start: Any, flip: Any, bound: Any) -> Any:
        hits = np.uint64(0)
        for first in range(0, _BLOCK, lanes_width(v)):
            entries = load(v, start + first)
            hits |= mask_above(at_least(entries, entries * flip), bound) << np.uint64(first)
        return hits

    return by_lanes if _is_real_and_contiguous(v) else lambda v, start, flip, bound: np.uint64(0)


@helper
def _count_at_least(bits: Array, count: int, bound: int) -> int:
    total = 0
    for i in range(count):
        total += bits[i] >= bound
    return total


@helper
def _keep_largest(indices: Array, keys: Array, count: int, s: int) -> float:
    """Cut `count` candidates back to the `s` best, in order; return the least key kept."""
    # Positive floats order like their bit patterns, so bisection ends within 63 branch-free,
    # vectorised passes on any input, and within about log2(count) on most.
    bits = keys.view(np.int64)
    low = high = bits[0]
    for i in range(count):
        low = bits[i] if bits[i] < low else low
        high = bits[i] if bits[i] > high else high
    while low < high:
        middle = high - ((high - low) >> 1)
        reached = _count_at_least(bits, count, middle)
        if reached < s:
            high = middle - 1
        else:
            low = middle
            if reached == s:
                break
    ties = s - _count_at_least(bits, count, low + 1)
    kept = np.uint64(0)
    for i in range(count):
        key = bits[i]
        tied = (key == low) & (ties > 0)
        ties -= tied
        indices[kept] = indices[i]
        bits[kept] = key
        kept += np.uint64((key > low) | tied)
    least = bits[0]
    for i in range(s):
        least = bits[i] if bits[i] < least else least
    return np.int64(least).view(np.float64)


@helper
def scan(
    v: Array, s: int, ranking: int, gain: float, floor: float, indices: Array, keys: Array
) -> tuple[int, float]:
    """As `select`, among the entries above the floor. For complex ones that is a square."""
    flip = like(v, 0.0 if ranking == POSITIVE_PART else -1.0)
    imag_gain = gain if ranking == MODULUS else 0.0
    count = 0
    for start in range(0, v.size, _BLOCK):
        bound = like(v, floor) if not is_complex(v) else floor
        width = v.size - start if v.size - start < _BLOCK else _BLOCK
        is_whole = width == _BLOCK and _has_lanes(v)
        hits = _hits(v, start, flip, bound) if is_whole else np.uint64(0)
        for j in range(0 if is_whole else width):
            key = _key(v[np.uint64(start + j)], flip, gain, imag_gain)
            # Written so that NaN is a hit: it must reach the result, not vanish.
            hits |= np.uint64(not key <= bound) << np.uint64(j)
        while hits:
            i = np.uint64(start) + np.uint64(trailing_zeros(hits))
            hits &= hits - np.uint64(1)
            key = _key(v[i], flip, gain, imag_gain)
            indices[count] = i
            keys[count] = key if key == key else np.inf
            count += 1
        if count >= 2 * s + _BLOCK:
            floor = _keep_largest(indices, keys, count, s)
            count = s
    if count < s:
        return count, 0.0
    return s, _keep_largest(indices, keys, count, s)


@helper
def select(
    v: Array,
    s: int,
    ranking: int,
    floor: float,
    indices: Array,
    keys: Array,
) -> tuple[int, float]:
    """Write the ascending indices of the `s` best non-zero entries of v.

    Returns their number and the least magnitude among them (0 if there are fewer than `s`).
    `floor` is a guess just below that magnitude; one too high costs another scan.
    """
    if s == 0:
        return 0, 0.0
    squared = is_complex(v)
    floor = floor * floor if squared else floor
    gain, lowered = 1.0, 0.4 * floor if squared else 0.6 * floor
    while True:
        count, least = scan(v, s, ranking, gain, floor, indices, keys)
        if count < s and floor != 0:
            floor, lowered = lowered, 0.0
        elif squared and gain == 1 and not 1e-290 < least < np.inf:
            # Squares that left the range of a double would all tie.
            gain = 1 / _RESCUE if least == np.inf else _RESCUE
            floor = 0.0
        else:
            return count, np.sqrt(least) / gain if squared else least


@helper
def kept_value(v: Array, i: Any, ranking: int) -> Any:
    return v[i] if ranking == MODULUS else v[i].real


@helper
def select_again(v: Array, s: int, ranking: int, memory: Array, indices: Array, keys: Array) -> int:
    """`select` in an iteration: `memory` holds the last two thresholds, which foretell the next."""
    trend = memory[0] / memory[1] if memory[0] < memory[1] else 1.0
    count, least = select(v, s, ranking, 0.9 * trend * memory[0], indices, keys)
    memory[0], memory[1] = least, memory[0]
    return count


@kernel
def top_s(v: Array, s: int, indices: Array, keys: Array) -> int:
    """Zero all but the `s` entries of `v` of largest modulus, in place.

    Parameters
    ----------
    v
        One-dimensional; float32, float64, complex64 or complex128.
    s
        At least 0. Ties go to the lowest index, and NaN ranks above everything.
    indices, keys
        Contiguous int64 and float64 scratch arrays of at least `scratch_size(s)` entries.

    Returns
    -------
    count
        The number of non-zeros left, at most `s`. `indices[:count]` lists them, ascending.
    """
    count, _ = select(v, s, MODULUS, 0.0, indices, keys)
    start = np.uint64(0)
    for k in range(count + 1):
        kept = np.uint64(indices[k] if k < count else v.size)
        for i in range(start, kept):
            v[i] = 0
        start = kept + np.uint64(1)
    return count
