"""Seeded test problems with known answers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from tlambda import _checks
from tlambda._machine import require_memory
from tlambda._operators.base import Operator
from tlambda._operators.fourier import PartialFourier
from tlambda._operators.matrix import Matrix
from tlambda._types import Array, DType, complex_dtype

__all__ = ["Diffraction", "Problem", "diffraction", "fourier", "gaussian", "paper"]


@dataclass(frozen=True, eq=False)
class Problem:
    """A sparse signal `x` and its measurements `b` by `op`; one of each a row for a batch.

    `mask` is set for Fourier measurements and `matrix` for the others.
    """

    op: Operator
    b: Array
    x: Array
    mask: Array | None = None
    matrix: Array | None = None

    def error(self, x: Array) -> float:
        """The distance from `x` to the true signal, relative to that signal's norm."""
        return float(np.linalg.norm(x - self.x) / np.linalg.norm(self.x))

    def __repr__(self) -> str:
        return f"Problem({self.op!r}, b: {self.b.dtype} {self.b.shape})"


def paper(
    seed: Any = 0,
    *,
    size: int = 256,
    noise: float = 0.0,
    batch: int | None = None,
    dtype: DTypeLike = np.float64,
) -> Problem:
    """Thao's experiment: a 256² signal with 328 non-zeros, and an eighth of its frequencies.

    Other sizes keep those rates. The other arguments are those of `fourier`.
    """
    size = _checks.integer("size", size, 16)
    nonzeros, m = round(328 * (size / 256) ** 2), size * size // 8
    return fourier((size, size), m, nonzeros, seed=seed, noise=noise, batch=batch, dtype=dtype)


def fourier(
    shape: int | tuple[int, ...],
    m: int,
    nonzeros: int,
    *,
    seed: Any = 0,
    noise: float = 0.0,
    amplitudes: str = "gaussian",
    batch: int | None = None,
    dtype: DTypeLike = np.float64,
) -> Problem:
    """`m` frequencies, drawn uniformly, of a signal with `nonzeros` entries at random places.

    Parameters
    ----------
    noise
        The expected relative error of `b`. Photon counts are drawn for the intensities |b|² from
        a Poisson law, with as much light as gives that error; the phases are kept.
    amplitudes
        "gaussian", or "signs" for entries of modulus 1.
    batch
        That many signals for the one operator.
    dtype
        Of the signal. A real one makes the operator ``real=True``.
    """
    sizes, kind = _checks.shape("shape", shape), _checked_dtype(dtype)
    n, noise = math.prod(sizes), _checks.number("noise", noise)
    rng = _checks.generator("seed", seed)
    x = _sparse_signals(rng, n, nonzeros, amplitudes, batch, kind).reshape(-1, *sizes)
    mask = np.zeros(sizes, bool)
    mask.flat[rng.choice(n, _at_most("m", m, n), replace=False)] = True
    wide = np.promote_types(kind, np.float64)
    b = np.array([_photon_noise(rng, np.fft.fftn(row.astype(wide))[mask], noise) for row in x])
    pick = 0 if batch is None else slice(None)
    op = PartialFourier(mask, real=kind.kind != "c")
    return Problem(op, b[pick].astype(complex_dtype(kind)), x[pick], mask=mask)


def gaussian(
    m: int,
    n: int,
    nonzeros: int,
    *,
    seed: Any = 0,
    noise: float = 0.0,
    amplitudes: str = "gaussian",
    batch: int | None = None,
    dtype: DTypeLike = np.float64,
) -> Problem:
    """An m×n Gaussian matrix with unit columns. As `fourier`, but the noise is Gaussian."""
    m, n = _checks.integer("m", m, 1), _checks.integer("n", n, 1)
    kind, noise = _checked_dtype(dtype), _checks.number("noise", noise)
    require_memory(4 * m * n * kind.itemsize, f"a {m}×{n} matrix")
    rng = _checks.generator("seed", seed)
    x = _sparse_signals(rng, n, nonzeros, amplitudes, batch, kind)
    matrix = _normal(rng, (m, n), kind)
    matrix = (matrix / np.linalg.norm(matrix, axis=0)).astype(kind)
    b = x.astype(np.promote_types(kind, np.float64)) @ matrix.T
    level = noise * np.linalg.norm(b, axis=1, keepdims=True) / math.sqrt(m)
    b += level * _normal(rng, b.shape, kind)
    pick = 0 if batch is None else slice(None)
    return Problem(Matrix(matrix), b[pick].astype(kind), x[pick], matrix=matrix)


@dataclass(frozen=True, eq=False)
class Diffraction:
    """An image `x`, its `support`, and the `magnitudes` of its plain `fft2`."""

    magnitudes: Array
    support: Array
    x: Array


def diffraction(size: int = 128, *, seed: Any = 0, noise: float = 0.0) -> Diffraction:
    """A cluster of overlapping spheres, seen in projection, in a field over twice as wide.

    `noise` is photon noise, as in `fourier`.
    """
    size, noise = _checks.integer("size", size, 32), _checks.number("noise", noise)
    require_memory(100 * size**2, f"a {size}×{size} pattern")
    rng = _checks.generator("seed", seed)
    rows, columns = np.indices((size, size)) / size - 0.5
    x = np.zeros((size, size))
    for row, column, radius in rng.uniform((-0.14, -0.14, 0.025), (0.14, 0.14, 0.065), (16, 3)):
        x += np.sqrt(np.maximum(radius**2 - (rows - row) ** 2 - (columns - column) ** 2, 0))
    x /= x.max()
    return Diffraction(np.abs(_photon_noise(rng, np.fft.fft2(x), noise)), x > 0, x)


def _checked_dtype(dtype: DTypeLike) -> DType:
    kind = np.dtype(dtype)
    if kind.char not in "fdFD":
        raise TypeError(f"dtype must be float32, float64, complex64 or complex128, not {kind}")
    return kind


def _at_most(name: str, value: int, n: int) -> int:
    if (count := _checks.integer(name, value, 1)) > n:
        raise ValueError(f"{name} is {count}, but the signal has only {n} entries")
    return count


def _normal(rng: np.random.Generator, shape: Any, dtype: DType) -> Array:
    if dtype.kind == "c":
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / math.sqrt(2)
    return rng.standard_normal(shape)


def _sparse_signals(
    rng: np.random.Generator,
    n: int,
    nonzeros: int,
    amplitudes: str,
    batch: int | None,
    dtype: DType,
) -> Array:
    nonzeros = _at_most("nonzeros", nonzeros, n)
    signs = _checks.choice("amplitudes", amplitudes, ("gaussian", "signs")) == "signs"
    rows = 1 if batch is None else _checks.integer("batch", batch, 1)
    require_memory(n * (rows * dtype.itemsize + 48), f"{rows} signal(s) of {n} entries")
    x = np.zeros((rows, n), dtype)
    for row in x:
        values = _normal(rng, nonzeros, dtype)
        row[rng.choice(n, nonzeros, replace=False)] = values / abs(values) if signs else values
    return x


def _photon_noise(rng: np.random.Generator, b: Array, noise: float) -> Array:
    if noise == 0:
        return b
    # The root of a Poisson count has a standard deviation of about 1/2, whatever its mean.
    intensity = np.abs(b) ** 2
    photons_per_unit = 1 / (4 * noise**2 * intensity.mean())
    mean = photons_per_unit * intensity
    countable = mean < 1e15  # Past that, the Poisson law is normal and overflows an integer.
    counts = np.where(
        countable, rng.poisson(np.where(countable, mean, 0)), rng.normal(mean, np.sqrt(mean))
    )
    return np.sqrt(counts / photons_per_unit) * np.exp(1j * np.angle(b))
