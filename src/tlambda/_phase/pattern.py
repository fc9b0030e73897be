"""What a pattern tells before any phase is known: its centre, its symmetry, the object's extent."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks
from tlambda._phase.center import locate
from tlambda._phase.detector import marked
from tlambda._phase.shrinkwrap import bright_part
from tlambda._sets.base import Set
from tlambda._sets.magnitude import FourierMagnitude
from tlambda._types import Array, Shape

# Asymmetries: what is worth a look at the centre, and what no noise explains (unrelated speckle
# gives 0.33).
_NOTICEABLE, _GROSS = 0.03, 0.275
_OFF_CENTER = 0.35  # pixels
_FEWEST_PIXELS = 64  # with fewer, any symmetry may be chance
_MIDDLE = (4096, 96, 32)  # pixels a side, by dimensions: enough to see that it is off centre


def find_center(intensities: ArrayLike, known: ArrayLike | None = None) -> tuple[float, ...]:
    """The position of a centrosymmetric pattern's zero frequency, to a fraction of a pixel.

    It is the point about which the pattern best matches its own reflection, as indices from 0:
    ``n // 2`` along each axis if the pattern is centred. The pattern of a real object has that
    symmetry, and so nearly has that of a weakly complex one. It warns if it is unsure: if the
    symmetry is poor, or another point has about as much.

    Parameters
    ----------
    intensities
        In one to three dimensions. A detector's marks (negative whole numbers, and the largest
        value of an integer type) count as unmeasured, and other negative values as zero.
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
    mask = mask & ~marked(np.asarray(intensities))
    values = np.where(mask, values, 0)
    _checks.require("intensities", np.isfinite(values), "NaN or infinity at a known pixel")
    if not (values > 0).any() or np.ptp(values[mask]) == 0:
        raise ValueError("intensities is the same at every known pixel, so it has no centre")
    center, doubt = locate(np.sqrt(np.maximum(values, 0), dtype=np.float64), mask)
    if doubt:
        warnings.warn(f"the centre that was found is unsure: {doubt}", stacklevel=2)
    return center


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


def asymmetry_warning(magnitudes: Set, remedy: str) -> str | None:
    """Why the pattern is not that of a real image, if it is not."""
    if not isinstance(magnitudes, FourierMagnitude):  # Other measurements have no symmetry.
        return None
    asymmetry = magnitudes._asymmetry
    if asymmetry < _NOTICEABLE or magnitudes._known_count < _FEWEST_PIXELS:
        return None
    sizes, known = map(np.fft.fftshift, magnitudes._given)
    lengths = np.array(sizes.shape)
    kept = np.minimum(lengths, _MIDDLE[sizes.ndim - 1])
    middle = (recentered(array, tuple(lengths // 2), tuple(kept)) for array in (sizes, known))
    offset = np.array(locate(*middle)[0]) - kept // 2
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

    if not isinstance(magnitude_set, FourierMagnitude):
        raise TypeError(
            f"magnitude_set must be a FourierMagnitude, not {type(magnitude_set).__name__}"
        )
    sizes = np.fft.fftshift(magnitude_set._orthonormal)
    threshold = _checks.number("threshold", threshold, 0.0, 1.0, "()")
    if (sizes < 0).any():  # Zeros behind a beamstop would ring through the whole array.
        nearest = distance_transform_edt(sizes < 0, return_distances=False, return_indices=True)
        sizes = sizes[tuple(nearest)]
    intensities = np.fft.ifftshift(sizes / (sizes.max() or 1)) ** 2
    return bright_part(np.fft.fftshift(np.fft.ifftn(intensities)), 1.0, threshold)[0]
