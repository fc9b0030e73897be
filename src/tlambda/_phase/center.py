"""The point about which a pattern best matches its own reflection.

Reflection about c pairs pixel k with pixel 2c − k. So centres are tried at every half pixel, and
are held as the whole numbers 2c, called mirrors.
"""

from typing import Any

import numpy as np

from tlambda._types import Array, Shape

# Less than this matches by chance: a share of the known pixels, and of their variance.
_LEAST_OVERLAP, _LEAST_VARIANCE = 0.1, 0.1
_BLUR = 1.0  # pixels: sharp spots then match at the nearest mirror too, and noise counts less
_HANDICAP = 0.02  # of the variance counts as unmatched, so that a few spots that pair up lose
_WEAK = 0.5  # a mismatch at which more of the pattern is noise or asymmetry than not
_RIVAL = 0.3  # Another mirror is a rival if its correlation is within this share of the best.
_HOT = 3  # times the largest magnitude around the opposite pixel
_CLEAR_PULL = 0.02  # of the mean score; flat speckle stays below it
_CLEARLY_WORSE = 1.5  # times the least misfit of the magnitudes
_MOST_MOVES, _MOST_CANDIDATES = 24, 32


def locate(magnitudes: Array, known: Array) -> tuple[tuple[float, ...], str | None]:
    """The centre, and why it is unsure if it is."""
    if not known.any() or np.ptp(magnitudes[known]) == 0:
        return tuple(float(length // 2) for length in known.shape), "the pattern is flat"
    scores = _scores(magnitudes, known)
    mismatch = _mismatches(scores, known)
    relative = magnitudes / magnitudes.max()
    fits = [(*_refined(relative, known, one), one) for one in _candidates(mismatch, known.shape)]
    (misfit, place, mirror), *rivals = sorted(fits, key=lambda fit: fit[0])
    doubt, center = _doubt(scores, known, mismatch, mirror), place / 2
    for other_misfit, other, _ in rivals:
        if other_misfit <= _CLEARLY_WORSE * misfit and np.abs(other - place).max() > 2:
            shown = ", ".join(f"{at / 2:.0f}" for at in other)
            doubt = doubt or f"the pattern is about as symmetric around ({shown})"
    for axis, length in enumerate(known.shape):
        if _is_half_an_axis_away(scores, known, mismatch, mirror, axis):
            center[axis] = (center[axis] + length / 2 + 0.5) % length - 0.5
    return tuple(center.tolist()), doubt


def _candidates(mismatch: Array, shape: Shape) -> list[Array]:
    """The best mirror and its rivals. In a lattice of spots, ranks can hardly tell them apart."""
    from scipy.ndimage import minimum_filter

    least, lengths = mismatch.min(), np.array(shape)
    is_close = mismatch <= least + (_RIVAL * (1 - least) if least < _WEAK else 0)
    minima = np.argwhere(is_close & (mismatch == minimum_filter(mismatch, 3)))
    best, *others = minima[np.argsort(mismatch[*minima.T], kind="stable")[:_MOST_CANDIDATES]]
    # A whole axis apart, they are the same mirror of a pattern that wraps round.
    apart = [np.abs((one - best + lengths // 2) % lengths - lengths // 2).max() for one in others]
    return [best, *(one for one, far in zip(others, apart, strict=True) if far > 2)]


def _scores(magnitudes: Array, known: Array) -> Array:
    """−log of the share of pixels that are brighter: the bright count most, but no hot one much."""
    from scipy.ndimage import gaussian_filter

    _, level, counts = np.unique(magnitudes[known], return_inverse=True, return_counts=True)
    brighter = level.size - np.cumsum(counts) + counts / 2
    scores = np.zeros(known.shape, np.float32)
    scores[known] = -np.log(brighter / level.size)[level]
    total, weight = (gaussian_filter(one, _BLUR, output=np.float32) for one in (scores, known))
    return np.divide(total, weight, out=scores, where=known)


def _mismatches(scores: Array, known: Array) -> Array:
    """For each mirror, 1 − the correlation of the pairs that are known; infinite if too few are."""
    from scipy import fft

    mirrors = [2 * length - 1 for length in known.shape]
    padded = [fft.next_fast_len(length, real=True) for length in mirrors]
    ones, firsts, squares = (fft.rfftn(known * scores**power, padded) for power in range(3))

    def convolved(first: Array, second: Array) -> Any:
        return fft.irfftn(first * second, padded)[tuple(map(slice, mirrors))]

    count = np.maximum(convolved(ones, ones), 1)
    bias = convolved(firsts, ones) ** 2 / count
    variance = convolved(squares, ones) - bias
    is_fair = (count > _LEAST_OVERLAP * known.sum()) & (variance > _LEAST_VARIANCE * variance.max())
    covariance = convolved(firsts, firsts) - bias
    return np.where(is_fair, 1 - covariance / (variance + _HANDICAP * variance.max()), np.inf)


def _reflected(values: Array, mirror: Array) -> Array:
    """Zero where the opposite pixel is outside."""
    inside = tuple(
        slice(max(0, at - length + 1), max(0, at + 1))
        for at, length in zip(mirror, values.shape, strict=True)
    )
    result = np.zeros_like(values)
    result[inside] = np.flip(values[inside])
    return result


def _refined(magnitudes: Array, known: Array, mirror: Array) -> tuple[float, Array]:
    """The least mean square of the pairs' differences near `mirror`, and its place to a fraction.

    Counting noise is the same in all magnitudes, so that does not depend on which pairs there are.
    """
    for _ in range(_MOST_MOVES):
        usable, steps = _without_outliers(magnitudes, known, mirror), np.eye(known.ndim, dtype=int)
        offsets, misfits, gains = np.array([_dip(magnitudes, usable, mirror, s) for s in steps]).T
        place = mirror + offsets
        if np.abs(offsets).max() < 1:
            break
        mirror = mirror + np.trunc(offsets).astype(int)
    return max(misfits.mean() - gains.sum(), 0.0), place


def _without_outliers(magnitudes: Array, known: Array, mirror: Array) -> Array:
    """The known pixels but those that are hot or opposite a shadow, and a rim around them."""
    from scipy.ndimage import maximum_filter

    opposite = _reflected(maximum_filter(magnitudes * known, 3), mirror)
    is_outlier = magnitudes > _HOT * (opposite + np.median(magnitudes[magnitudes > 0]))
    return known & ~is_outlier & ~maximum_filter(is_outlier & _reflected(known, mirror), 5)


def _dip(magnitudes: Array, known: Array, mirror: Array, step: Array) -> tuple[float, float, float]:
    """Of a parabola along `step`: where it is lowest, its height at `mirror`, and the drop."""
    mirrors = (mirror - step, mirror, mirror + step)
    paired = np.all([_reflected(known, one) for one in mirrors], axis=0)
    paired &= _reflected(paired, mirror)
    before, at, after = (
        np.sum((magnitudes - _reflected(magnitudes, one))[paired] ** 2) / max(paired.sum(), 1)
        for one in mirrors
    )
    bend = before + after - 2 * at
    offset = np.clip((before - after) / (2 * bend), -1, 1) if bend > 0 else 0.0
    return offset, at, bend * offset**2 / 2


def _is_half_an_axis_away(
    scores: Array, known: Array, mismatch: Array, mirror: Array, axis: int
) -> bool:
    """A pattern that wraps round has two centres an axis. The brighter is meant, or the middle."""
    length, other = known.shape[axis], mirror.copy()
    other[axis] = (mirror[axis] + length) % (2 * length)
    is_paired = other[axis] < mismatch.shape[axis]
    if length == 1 or (is_paired and (1 + mismatch.min()) / 2 < mismatch[*other] < np.inf):
        return False
    across = tuple(one for one in range(known.ndim) if one != axis)
    count = known.sum(across)
    profile = scores.sum(across) / np.maximum(count, 1)
    excess = np.where(count > 0, profile - profile[count > 0].mean(), 0)
    pull = np.mean(excess * np.cos(np.pi * (2 * np.arange(length) - mirror[axis]) / length))
    if abs(pull) > max(_CLEAR_PULL, 3 / np.sqrt(count.sum())):
        return bool(pull < 0)
    return bool(abs(mirror[axis] - length) > length / 2)


def _doubt(scores: Array, known: Array, mismatch: Array, mirror: Array) -> str | None:
    least = mismatch[*mirror]
    if least > min(_roughness(scores, known) + 2 * _HANDICAP, _WEAK):
        return "the pattern is not clearly symmetric about any point"
    around = tuple(slice(max(at - 1, 0), at + 2) for at in mirror)
    if np.isinf(mismatch[around]).any():
        return "it lies so near the edge that few pixels have an opposite one"
    return None


def _roughness(scores: Array, known: Array) -> float:
    """The mismatch of pixels that are just too far apart to share their blurred noise."""
    values, lag = np.where(known, scores, np.nan), round(3 * _BLUR)
    lines = (np.moveaxis(values, axis, 0) for axis in range(known.ndim))
    squares = ((line[lag:] - line[:-lag]) ** 2 for line in lines)
    means = [np.nanmean(one) for one in squares if np.isfinite(one).any()]
    return float(max(means, default=np.inf) / (2 * scores[known].var()))
