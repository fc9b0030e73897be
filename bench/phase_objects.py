"""Generated objects of several kinds, and their patterns behind a beamstop."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

import tlambda as tl


def _texture(rng, shape, grain):
    """Smooth noise between 0 and 1."""
    noise = gaussian_filter(rng.random(shape), grain, mode="wrap")
    return (noise - noise.min()) / np.ptp(noise)


def _distance(points, center):
    return np.linalg.norm(points - center, axis=-1)


def _facets(rng, points):
    normals = rng.standard_normal((rng.integers(3, 8), points.shape[-1]))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    inside = (points @ normals.T < rng.uniform(0.5, 0.9, len(normals))).all(axis=-1)
    return inside & (np.abs(points) < rng.uniform(0.7, 1, points.shape[-1])).all(axis=-1)


def crystal(rng, points):
    return _facets(rng, points) * (0.5 + rng.uniform(0.2, 1) * _texture(rng, points.shape[:-1], 1))


def spheres(rng, points):
    centers = rng.uniform(-0.7, 0.7, (rng.integers(6, 18), points.shape[-1]))
    squares = (rng.uniform(0.15, 0.4) ** 2 - _distance(points, c) ** 2 for c in centers)
    return sum(np.sqrt(np.maximum(square, 0)) for square in squares)


def particles(rng, points):
    """Separate discs, some faint."""
    centers = rng.uniform(-0.8, 0.8, (rng.integers(3, 8), points.shape[-1]))
    discs = [_distance(points, center) < rng.uniform(0.15, 0.35) for center in centers]
    return np.max([rng.uniform(0.25, 1) * disc for disc in discs], axis=0)


def cell(rng, points):
    """A faint body with dense parts."""
    shape = points.shape[:-1]
    body = _distance(points, 0) < 0.6 + 0.5 * _texture(rng, shape, 4)
    return body * (0.2 + 1.5 * _texture(rng, shape, 1.5) ** 3)


def frame(rng, points):
    hole = _distance(points, rng.uniform(-0.25, 0.25, points.shape[-1])) < rng.uniform(0.3, 0.5)
    return (_facets(rng, points) & ~hole) * rng.uniform(0.3, 1, hole.shape)


def cloud(rng, points):
    """No edge at all."""
    centers = rng.uniform(-0.6, 0.6, (rng.integers(4, 9), points.shape[-1]))
    return sum(
        rng.uniform(0.4, 1) * np.exp(-((_distance(points, c) / rng.uniform(0.12, 0.3)) ** 2))
        for c in centers
    )


KINDS = (crystal, spheres, particles, cell, frame)


@dataclass
class Case:
    x: np.ndarray
    measured: tl.FourierMagnitude
    loose: tl.Support

    def error(self, image, **options):
        """Against the true object."""
        aligned = tl.align(image, self.x, **options)
        return np.linalg.norm(aligned - self.x) / np.linalg.norm(self.x)


def case(seed, *, shape=(64, 64), strained=False, beamstop=2.0, noise=0.0, kind=None):
    """An object 0.3 to 0.42 of the field wide, in a box of 0.53. `strained` makes it complex.

    `beamstop` is a radius in pixels, and `noise` the relative error from counting photons.
    """
    rng, kind = np.random.default_rng(seed), kind or KINDS[seed % len(KINDS)]
    offsets = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2
    x = kind(rng, offsets / shape / rng.uniform(0.15, 0.21))
    if strained:
        x = x * np.exp(1j * rng.uniform(1, 4) * _texture(rng, shape, 4))
    known = _distance(offsets, 0) > beamstop if beamstop else np.ones(shape, bool)
    sizes = np.abs(np.fft.fftshift(np.fft.fftn(x)))
    if noise:
        photons = known.sum() / (4 * noise**2 * np.sum(sizes[known] ** 2))
        sizes = np.sqrt(rng.poisson(photons * sizes**2) / photons)
    measured = tl.FourierMagnitude(sizes, known=known, real=not strained, centered=True)
    box = (np.abs(offsets / shape) < 0.265).all(axis=-1)
    return Case(x, measured, tl.Support(box, nonneg=not strained))
