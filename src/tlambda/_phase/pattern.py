"""What a pattern tells before any phase is known: its centre, its symmetry, the object's extent."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks
from tlambda._phase.shrinkwrap import bright_part
from tlambda._sets.magnitude import FourierMagnitude
from tlambda._types import Array, Shape

_LEAST_OVERLAP = 0.25  # of the known pixels, for a centre to be considered
# Asymmetries: what is worth a look at the centre, and what no noise explains (unrelated speckle
# gives 0.33).
_NOTICEABLE, _GROSS = 0.03, 0.275
_OFF_CENTER = 0.35  # pixels
_FEWEST_PIXELS = 64  # with fewer, any symmetry may be chance


def checked_magnitudes(magnitude_set: Any) -> FourierMagnitude:
    if not isinstance(magnitude_set, FourierMagnitude):
        raise TypeError(
            f"magnitude_set must be a FourierMagnitude, not {type(magnitude_set).__name__}"
        )
    return magnitude_set


def find_center(intensities: ArrayLike, known: ArrayLike | None = None) -> tuple[float, ...]:
    """The position of a centrosymmetric pattern's zero frequency, to a fraction of a pixel.

    It is the point about which the pattern best matches its own reflection, as indices from 0:
    ``n // 2`` along each axis if the pattern is centred. The pattern of a real object has that
    symmetry, and so nearly has that of a weakly complex one.

    Parameters
    ----------
    intensities
        In one to three dimensions. Negative values count as zero.
    known
        Booleans, False where nothing was measured. `intensities` may hold anything there.
    """
    if known is not None and isinstance(intensities, np.ma.MaskedArray):
        intensities = np.where(np.ma.getmaskarray(intensities), np.nan, intensities.data)
    values = _checks.array("intensities", intensities, finite=False, real=True)
    if not 1 <= values.ndim <= 3 or values.size == 0:
        raise ValueError(f"intensities must have 1 to 3 dimensions, not shape {values.shape}")
    mask = np.ones(values.shape, bool) if known is None else _checks.mask("known", known)
    if mask.shape != values.shape:
        raise ValueError(f"known has shape {mask.shape}, but intensities {values.shape}")
    values = np.where(mask, values, 0)
    _checks.require("intensities", np.isfinite(values), "NaN or infinity at a known pixel")
    if not (values > 0).any() or np.ptp(values[mask]) == 0:
        raise ValueError("intensities is the same at every known pixel, so it has no centre")
    return _center(np.sqrt(np.maximum(values, 0), dtype=np.float64), mask)


def _center(magnitudes: Array, known: Array) -> tuple[float, ...]:
    # Another root keeps a few hot pixels from deciding. The bright speckle then tells the fraction.
    values = np.sqrt(magnitudes / magnitudes.max())
    rough = _match_with_reflection(values, known)
    peak: Any = np.unravel_index(np.argmax(rough), rough.shape)
    match = _match_with_reflection(values**2, known)
    if match[peak] < 0.9 * rough[peak]:
        match = rough
    center = []
    for axis, length in enumerate(values.shape):
        line = match[(*peak[:axis], slice(None), *peak[axis + 1 :])]
        before, at, after = line.take(peak[axis] + np.arange(-1, 2), mode="wrap")
        bend = 2 * at - before - after
        fraction = np.clip((after - before) / (2 * bend), -1, 1) if bend > 0 else 0
        place = (peak[axis] + fraction) / 2
        # Reflections about points half the axis apart are the same. The brighter side is meant,
        # and without one the middle.
        others = tuple(other for other in range(values.ndim) if other != axis)
        count, pixels = known.sum(others), np.arange(length)
        power = (values**4).sum(others) / np.maximum(count, 1)
        excess = np.where(count > 0, power - power[count > 0].mean(), 0)
        pull = excess @ np.cos(2 * np.pi * (pixels - place) / length)
        if abs(pull) < 0.1 * power.sum():
            pull = place - length / 4
        place += 0 if pull > 0 else length / 2
        center.append(float((place + 0.5) % length - 0.5) if length > 1 else 0.0)
    return tuple(center)


def _match_with_reflection(values: Array, known: Array) -> Array:
    """At index s, the correlation of values[k] with values[s − k] where both are known."""
    axes = tuple(range(values.ndim))
    ones, firsts, squares = (np.fft.rfftn(known * values**power) for power in range(3))

    def convolved(first: Array, second: Array) -> Array:
        return np.fft.irfftn(first * second, values.shape, axes)

    count = np.maximum(convolved(ones, ones), 1)
    bias = convolved(firsts, ones) ** 2 / count
    variance = convolved(squares, ones) - bias
    # A flat overlap matches itself, and so does a small one.
    is_fair = (count >= _LEAST_OVERLAP * known.sum()) & (variance > 0.05 * variance.max())
    covariance = convolved(firsts, firsts) - bias
    return np.divide(covariance, variance, out=np.zeros(values.shape), where=is_fair)


def recentered(array: Array, center: tuple[int, ...], shape: Shape) -> Array:
    """The part of this shape with `center` in its middle; zero where it reaches past the array."""
    result = np.zeros(shape, array.dtype)
    source, target = [], []
    for at, have, want in zip(center, array.shape, shape, strict=True):
        first = at - want // 2
        low, high = max(first, 0), min(first + want, have)
        source.append(slice(low, high))
        target.append(slice(low - first, high - first))
    result[tuple(target)] = array[tuple(source)]
    return result


def asymmetry_warning(magnitudes: FourierMagnitude, remedy: str) -> str | None:
    """Why the pattern is not that of a real image, if it is not."""
    asymmetry = magnitudes._asymmetry
    if asymmetry < _NOTICEABLE or magnitudes._known_count < _FEWEST_PIXELS:
        return None
    sizes, known = map(np.fft.fftshift, magnitudes._given)
    lengths = np.array(sizes.shape)
    offset = np.array(_center(sizes, known)) - lengths // 2
    offset = (offset + lengths / 4) % (lengths / 2) - lengths / 4
    # Reflecting about that point must do much better, or the fault lies elsewhere.
    shift, axes = np.rint(2 * offset).astype(int) + 1 - lengths % 2, range(sizes.ndim)
    opposite, both = (np.roll(np.flip(array), shift, axes) for array in (sizes, known))
    apart = np.where(known & both, sizes - opposite, 0) / magnitudes._given_norm
    floor = f"so no real image has an error below {asymmetry:.2g}"
    if np.abs(offset).max() > _OFF_CENTER and np.linalg.norm(apart) / 2 < 0.9 * asymmetry:
        pixels = ", ".join(f"{round(part, 1) + 0:g}" for part in offset)
        return (
            f"the pattern is off centre by ({pixels}) pixels, {floor}. Move its zero frequency "
            f"({remedy}), or let the image be complex"
        )
    if asymmetry > _GROSS:
        return (
            f"the pattern is far from symmetric, {floor}. Check that it is a whole spectrum and "
            "where its zero frequency is, or let the image be complex"
        )
    return None


def autocorrelation_support(magnitude_set: FourierMagnitude, threshold: float = 0.04) -> Array:
    """A first support from the pattern alone, in the middle of the array.

    It is where the slightly blurred autocorrelation exceeds `threshold` times its peak. That is up
    to twice as wide as the object, so use it with shrinkwrap.
    """
    from scipy.ndimage import distance_transform_edt

    sizes = np.fft.fftshift(checked_magnitudes(magnitude_set)._orthonormal)
    threshold = _checks.number("threshold", threshold, 0.0, 1.0, "()")
    if (sizes < 0).any():  # Zeros behind a beamstop would ring through the whole array.
        nearest = distance_transform_edt(sizes < 0, return_distances=False, return_indices=True)
        sizes = sizes[tuple(nearest)]
    intensities = np.fft.ifftshift(sizes / (sizes.max() or 1)) ** 2
    return bright_part(np.fft.fftshift(np.fft.ifftn(intensities)), 1.0, threshold)[0]
