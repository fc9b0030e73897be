"""Undoing what Fourier magnitudes cannot tell."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks, _scaling
from tlambda._operators.grid import point_reflection
from tlambda._types import Array

# Each round tries nine shifts along every axis, this far apart.
_FRACTIONS = (1 / 4, 1 / 16, 1 / 64, 1 / 256)


def align(x: ArrayLike, reference: ArrayLike, *, subpixel: bool = False) -> Array:
    """The copy of `x` nearest to `reference` among those with the same Fourier magnitudes.

    It searches all cyclic shifts by whole pixels, the twin conj(x[−k]), and the global phase
    (the sign, if both arrays are real). With `subpixel`, it also shifts by fractions of a pixel,
    which interpolates: the copy may then leave x's support.
    """
    image, target = _checks.array("x", x), _checks.array("reference", reference)
    if image.shape != target.shape:
        raise ValueError(f"x has shape {image.shape}, but reference has shape {target.shape}")
    if image.ndim == 0 or image.size == 0:
        raise ValueError(f"x must be an array with entries, not of shape {image.shape}")
    is_real = "c" not in (image.dtype.kind, target.dtype.kind)
    scale = _scaling.power_of_two(image)
    own = np.fft.fftn(image / scale)
    wanted = np.fft.fftn(target / _scaling.power_of_two(target))
    if _checks.flag("subpixel", subpixel):
        moved = np.fft.ifftn(best_move(own, wanted, is_real)(own)) * scale
        return moved.real.astype(image.dtype) if is_real else moved
    twins = ((image, own), (point_reflection(image).conj(), own.conj()))
    peaks = [(*_peak(wanted * spectrum.conj(), is_real), twin) for twin, spectrum in twins]
    overlap, shift, twin = max(peaks, key=lambda peak: abs(peak[0]))
    return np.roll(twin, shift, tuple(range(twin.ndim))) * (np.sign(overlap).item() or 1)


def best_move(own: Array, wanted: Array, is_real: bool) -> Callable[[Array], Array]:
    """What aligns the spectrum `own` with `wanted` to fractions of a pixel, as a map of spectra."""
    peaks = [fine_peak(wanted * twin, is_real) for twin in (own.conj(), own)]
    is_twin = bool(abs(peaks[1][0]) > abs(peaks[0][0]))
    overlap, shift = peaks[is_twin]
    ramps = [_waves(-np.array([d]), n)[0] for d, n in zip(shift, own.shape, strict=True)]
    ramps[0] *= np.sign(overlap) or 1
    factors = functools.reduce(np.multiply.outer, [ramp.astype(own.dtype) for ramp in ramps])
    return lambda spectrum: factors * (spectrum.conj() if is_twin else spectrum)


def _waves(shifts: Array, length: int) -> Array:
    return np.exp(2j * np.pi * np.outer(shifts, np.fft.fftfreq(length)))


def _peak(product: Array, is_real: bool) -> tuple[np.number, tuple[np.intp, ...]]:
    """The entry of largest modulus in the inverse transform of `product`, and its place."""
    overlap = np.fft.ifftn(product)
    place = np.unravel_index(np.argmax(np.abs(overlap)), overlap.shape)
    return overlap[place].real if is_real else overlap[place], place


def fine_peak(product: Array, is_real: bool) -> tuple[np.number, Array]:
    """As `_peak`, but between the pixels too."""
    overlap, pixel = _peak(product, is_real)
    place = np.array(pixel, np.float64)
    for fraction in _FRACTIONS:
        offsets = fraction * np.array([0, 1, -1, 2, -2, 3, -3, 4, -4])  # A tie stays in place.
        near = product
        for at, length in zip(place, product.shape, strict=True):
            near = np.tensordot(near, _waves(at + offsets, length).astype(product.dtype), (0, 1))
        near = near.real if is_real else near
        best = np.unravel_index(np.argmax(np.abs(near)), near.shape)
        overlap, place = near[best], place + offsets[list(best)]
    return overlap, place


def centering_shift(moduli: Array, home: Array) -> list[int]:
    """The cyclic shift that takes the middle of an object to the middle of the mask `home`."""
    return [
        round(_middle(home, axis) - _middle(moduli / (moduli.max() or 1), axis))
        for axis in range(home.ndim)
    ]


def _middle(weights: Array, axis: int) -> float:
    """The centre of mass on a circle, or the middle of the axis if the weights have none."""
    profile = weights.sum(tuple(other for other in range(weights.ndim) if other != axis))
    pull = profile @ np.exp(2j * np.pi * np.arange(profile.size) / profile.size)
    if not abs(pull) > 1e-3 * profile.sum():
        return profile.size // 2
    return float(np.angle(pull)) * profile.size / (2 * np.pi)
