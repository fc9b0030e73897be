"""How much of each detail to take away, judged by the details around it.

This is total variation as reweighted least squares, but strong details are spared more, and an edge
is smoothed along its length rather than across. Let w be the details of a place, g those of them
that form the gradient, and ⟨·⟩ a mean over the neighbours. Then the details are given the variance

    V = ‖w‖^(7/6)·⟨‖w‖²⟩^(1/12)·S,    S = ⟨ggᵀ⟩/⟨‖w‖²⟩ + 0.1 for g, and 0.2 for the others

in units of the signal's contrast, and Wiener's filter takes away t(V + t)⁻¹ of them. S is a
structure tensor. Total variation has V = ‖w‖.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from tlambda._types import Array, Shape

# Higher powers suit drawings, and turn the texture of photographs into patches.
_OWN_POWER, _POWER_AROUND = 7 / 12, 1 / 12
# With less, the steps of an edge that is drawn in whole pixels would be smoothed away.
_ANY_DIRECTION, _NO_GRADIENT = 0.1, 0.2


class Strength(NamedTuple):
    """One entry a problem. The last two are in units of the first."""

    contrast: Array
    faint: Array  # adds to ‖w‖ in squares, or a detail that is zero could never grow
    thresholds: Array


def filter_entries(dimensions: int) -> Array:
    """Rows (i, j, k): band i loses the k-th of `filter_shares` of band j."""
    gradient = _gradient_bands(dimensions)
    others = [(band, band, dimensions**2) for band in {*range(2**dimensions - 1)} - {*gradient}]
    pairs = itertools.product(gradient, repeat=2)
    return np.array([(i, j, k) for k, (i, j) in enumerate(pairs)] + others, np.int64)


def filter_shares(details: Array, axes: Shape, strength: Strength) -> Array:
    """Shares × problems × reals, from details of bands × problems × channels × reals.

    A place has one real or two. Single precision will do, as the shares only weigh the details.
    """
    contrast, faint, thresholds = np.array(strength, np.float32)[..., None]
    size, is_paired = len(axes), details.shape[3] > math.prod(axes)
    w = np.divide(details, contrast[..., None], dtype=np.float32)
    g = [w[band] for band in _gradient_bands(size)]
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    products = [np.einsum("pcr,pcr->pr", g[i], g[j]) for i, j in pairs]
    moments = np.array([np.einsum("bpcr,bpcr->pr", w, w), *products])
    moments = moments[..., ::2] + moments[..., 1::2] if is_paired else moments
    moments[0] += faint**2
    around, *products = _neighbourhood_means(moments, axes)
    spared = moments[0] ** _OWN_POWER * around**_POWER_AROUND / thresholds  # V/t, but for S
    shares = np.empty((size**2 + 1, *spared.shape), np.float32)
    matrices = shares[:-1].reshape(size, size, *spared.shape)
    for (i, j), product in zip(pairs, products, strict=True):
        matrices[i, j] = matrices[j, i] = product * (spared / around)
    shares[: -1 : size + 1] += 1 + _ANY_DIRECTION * spared
    _invert(matrices)
    shares[-1] = 1 / (1 + _NO_GRADIENT * spared)
    return (
        np.stack([shares, shares], axis=-1).reshape(*shares.shape[:2], -1) if is_paired else shares
    )


def _gradient_bands(dimensions: int) -> list[int]:
    """These took the high-pass filter along one axis only."""
    return [2**axis - 1 for axis in range(dimensions)]


def _neighbourhood_means(fields: Array, axes: Shape) -> Array:
    """With shares of ¼, ½ and ¼ along each axis, which goes on with its end values."""
    sums = np.pad(fields.reshape(-1, *axes), [(0, 0), *[(1, 1)] * len(axes)], "edge")
    for axis in 2 * [*range(1, sums.ndim)]:
        before = (slice(None),) * axis
        sums = sums[(*before, slice(1, None))] + sums[(*before, slice(-1))]
    sums *= 0.25 ** len(axes)
    return sums.reshape(fields.shape)


def _invert(matrices: Array) -> None:
    """In place, by Gauss and Jordan: LAPACK is slow for so many that are so small."""
    for k, row in enumerate(matrices):
        inverse, row[k] = 1 / row[k], 1
        row *= inverse
        for other in (*matrices[:k], *matrices[k + 1 :]):
            factor, other[k] = other[k].copy(), 0
            other -= factor * row
