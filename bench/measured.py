"""Reconstruction problems from the measured data in TLAMBDA_TEST_DATA, each with its judge."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io

import tlambda as tl

PLANE = (-2, -1)


def folder():
    if not (name := os.environ.get("TLAMBDA_TEST_DATA")):
        raise SystemExit("TLAMBDA_TEST_DATA must name the outside data; see docs/development.md")
    return Path(name)


def relative_error(found, right):
    return float(np.linalg.norm(found - right) / np.linalg.norm(right))


def kspace(image):
    shifted = np.fft.ifftshift(image, PLANE)
    return np.fft.fftshift(np.fft.fft2(shifted, norm="ortho"), PLANE)


@dataclass
class Scan:
    """Centred, zero-filled k-space of coils × an image whose peak is near 1."""

    data: np.ndarray
    mask: np.ndarray
    maps: np.ndarray | None
    error: Callable

    def operator(self):
        return tl.PartialFourier(self.mask, norm="ortho", centered=True, centered_signal=True)

    def samples(self):
        return self.data[0, self.mask] if self.maps is None else self.data[:, self.mask]


def _withholding(data, given, withheld, maps=None):
    def error(image):
        views = image[None] if maps is None else maps * image
        return relative_error(kspace(views)[:, withheld], data[:, withheld])

    data = data / np.linalg.norm(np.fft.ifft2(data, norm="ortho"), axis=0).max()
    return Scan(data * given, given, maps, error)


def brain_image():
    image = scipy.io.loadmat(folder() / "mri/brain.mat")["img"]
    return image / np.abs(image).max()


def brain():
    """A quarter of the spectrum of a real image; the error is against that image."""
    image, mask = brain_image(), np.load(folder() / "mri/mask4x_256.npy") != 0
    return Scan(kspace(image)[None] * mask, mask, None, lambda x: relative_error(x, image))


def brain512(seed=0):
    """128 of 201 measured lines, the middle 49 among them; the error is on the others."""
    file = scipy.io.loadmat(folder() / "mri/brain512.mat")
    measured = file["mask"] != 0
    outer = np.flatnonzero(measured[0] & (np.abs(np.arange(512) - 256) > 24))
    withheld = np.zeros_like(measured)
    withheld[:, np.random.default_rng(seed).choice(outer, 201 - 128, replace=False)] = True
    return _withholding(file["data"][None], measured & ~withheld, withheld)


def coils(seed=0):
    """Eight coils; the error is on a tenth of the samples outside the middle 24²."""
    from sigpy.mri.app import EspiritCalib

    data = np.load(folder() / "mri/cartesian_ksp.npy")
    measured = data[0] != 0
    withheld = measured & (np.random.default_rng(seed).random(measured.shape) < 0.1)
    withheld[tuple(slice(n // 2 - 12, n // 2 + 12) for n in measured.shape)] = False
    maps = EspiritCalib(data * ~withheld, show_pbar=False).run()
    return _withholding(data, measured & ~withheld, withheld, maps)


@dataclass
class Spectra:
    """Rows × (echo, conjugated antiecho) × time samples, for a grid twice as fine as theirs."""

    size: int
    increments: np.ndarray
    samples: np.ndarray
    error: Callable


def hsqc(experiment, seed=0):
    file = np.load(folder() / f"nmr/hsqc_{experiment}.npz")
    schedule, grid = file["schedule"], int(file["grid"])
    data = np.stack([file["echo"], file["antiecho"].conj()], axis=1)
    given = np.arange(48)
    if schedule.size == grid:
        odds = np.exp(-1.5 * schedule[1:] / grid)
        later = np.random.default_rng(seed).choice(grid - 1, 31, False, odds / odds.sum())
        given = np.append(0, 1 + later)
    withheld = np.setdiff1d(np.arange(schedule.size), given)

    def error(spectra):
        signals = np.fft.ifft(spectra.reshape(*data.shape[:2], -1), norm="ortho")
        return relative_error(signals[..., schedule[withheld]], data[..., withheld])

    return Spectra(2 * grid, schedule[given], np.ascontiguousarray(data[..., given]), error)
