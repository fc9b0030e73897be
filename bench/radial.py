"""Multi-coil MRI along spokes, generated and measured."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.io

import tlambda as tl
from bench import inverse, measured, scenes


@dataclass
class Spokes:
    points: np.ndarray
    data: np.ndarray  # coils × points
    maps: np.ndarray
    error: Callable  # of an image, after the best scaling: BART's is in units of its own

    def reconstruct(self, **options):
        op = tl.NonuniformFourier(self.points, self.maps.shape[1:], norm="ortho")
        with warnings.catch_warnings(action="ignore"):  # The heart's crude maps fit poorly.
            return tl.reconstruct(
                op, self.data, maps=self.maps, **{"basis": tl.Wavelet(), **options}
            )


def _scaled_error(found, right):
    return measured.relative_error(found * np.vdot(found, right) / np.vdot(found, found), right)


def _samples(points, views):
    op = tl.NonuniformFourier(points, views.shape[1:], norm="ortho")
    return np.array([*map(op.forward, views)])


def generated(image, spokes, noise, coils=8):
    size, rng = len(image), np.random.default_rng(0)
    k = np.outer(np.exp(1j * np.pi * np.arange(spokes) / spokes), np.arange(-size, size) / 2)
    points = np.stack([k.real, k.imag], axis=-1).reshape(-1, 2)
    down, across = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    maps = 1 / (
        across + 1j * down - 1.7 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    )
    maps /= np.linalg.norm(maps, axis=0)
    image = image * np.exp(1j * down * across)
    data = scenes.noisy(rng, _samples(points, maps * image), noise)
    return Spokes(points, data.astype("c8"), maps.astype("c8"), lambda x: _scaled_error(x, image))


def heart():
    """The error is on every sixth of 25 spokes, which neither the image nor the maps have seen."""
    file = scipy.io.loadmat(measured.folder() / "mri/radial_cardiac_25_projections.mat")
    k, data, is_withheld = 256 * file["k"], file["rawdata"], np.arange(25) % 6 == 3
    (points, given), (other_points, right) = (
        (np.stack([k.real, k.imag], -1)[:, part].reshape(-1, 2), data[:, part].reshape(-1, 12).T)
        for part in (~is_withheld, is_withheld)
    )
    radius, op = np.hypot(*points.T), tl.NonuniformFourier(points, (256, 256))
    low = np.array(
        [op.adjoint(coil * (radius + 0.25) * np.exp(-((radius / 8) ** 2))) for coil in given]
    )
    maps = (low / np.linalg.norm(low, axis=0)).astype("c8")
    given = np.ascontiguousarray(given / abs(given).max(), "c8")
    return Spokes(
        points, given, maps, lambda x: _scaled_error(_samples(other_points, maps * x), right)
    )


def _small_brain():
    return measured.brain_image().reshape(128, 2, 128, 2).mean(axis=(1, 3))


PROBLEMS = {
    "phantom, 128², 40 spokes": lambda: generated(inverse.image("phantom", 128), 40, 0.01),
    "photograph, 128², 32 spokes": lambda: generated(inverse.image("camera", 128), 32, 0.005),
    "brain, 128², 40 spokes": lambda: generated(_small_brain(), 40, 0.01),
    "noisy brain, 128², 60 spokes": lambda: generated(_small_brain(), 60, 0.05),
    "measured heart, 21 spokes": heart,
}
NEED_DATA = list(PROBLEMS)[2:]
