"""What a search needs to know of its measurements, and those of a Fourier pattern."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from tlambda import _scaling
from tlambda._phase.align import best_move
from tlambda._sets.magnitude import FourierMagnitude
from tlambda._sets.maps import Binder
from tlambda._types import Array, DType, Shape


def projected(onto: Any, x: Array) -> Array:
    """In the dtype of x, which need not be finite."""
    out = np.empty(x.shape, x.dtype)
    Binder(x.dtype).bind("constraint", onto, x.shape)(np.ascontiguousarray(x), out)
    return out


def is_ordinary(size: float) -> bool:
    """Whether numbers of this size leave single precision room on both sides."""
    return 1e-20 < size < 1e20


class Model(ABC):
    """Two sets, whose common *points* stand for the signals that are sought."""

    shape: Shape  # of a signal
    norm: float  # of the measured magnitudes, in the units of a point
    known_count: int
    is_real = False  # whether the measurements say that the signal is
    is_pattern = False
    fits_single = False  # whether single precision is safe, and worth a search's while
    least_real_misfit = 0.0

    @abstractmethod
    def sets(self, constraint: Any) -> tuple[Any, Any]:
        """The usual outer set, and the inner one, which imposes the magnitudes."""

    @abstractmethod
    def point(self, x: Array) -> Array:
        """The point of a signal, in its precision."""

    @abstractmethod
    def signal(self, point: Array, dtype: DType) -> Array:
        """A new signal that is near a point, and need not satisfy the constraint."""

    @abstractmethod
    def random_point(self, rng: np.random.Generator, mask: Array | None, dtype: DType) -> Array:
        """A start with the measured magnitudes, for signals of `dtype` that may lie in `mask`."""

    @abstractmethod
    def misfit(self, x: Array) -> float:
        """The relative error of x's magnitudes, where they are known."""

    @abstractmethod
    def equations(self, is_real: bool) -> float:
        """How many of the known magnitudes differ, for a real or for a complex signal."""

    def free_unknowns(self, dtype: DType) -> float:
        """How many real numbers make a signal of this dtype that has no constraint."""
        return math.prod(self.shape) * (2 if dtype.kind == "c" else 1)

    def is_ambiguous(self, x: Array, free: Array, is_real: bool, may_flip: bool) -> bool:
        """Whether the `free` pixels of x are seen to have other values with the same magnitudes.

        One phase for all does not count. `may_flip` says that the constraint allows any sign.
        """
        return False

    def share(self, x: Array) -> float:
        """See `PhaseResult`."""
        return math.nan

    def coefficients(self, x: Array) -> Array:
        """Orthonormal coordinates of x, in which to align and average signals."""
        return x

    def from_coefficients(self, coefficients: Array) -> Array:
        return coefficients

    @abstractmethod
    def best_move(self, own: Array, wanted: Array, is_real: bool) -> Callable[[Array], Array]:
        """The map that keeps all magnitudes and takes the coefficients `own` nearest `wanted`."""

    def prtf(self, moduli: Array, coherence: Array) -> Array:
        """From the modulus of the starts' mean coefficients, and that of their mean phases."""
        return np.full(ring_frequencies(self.shape).size, math.nan)


class PatternModel(Model):
    """Points are images."""

    is_pattern = True

    def __init__(self, pattern: FourierMagnitude) -> None:
        self._pattern, self.shape, self.is_real = pattern, pattern._shape, pattern._real
        self.norm, self.known_count = pattern._measured_norm, pattern._known_count
        self.fits_single = is_ordinary(self.norm)

    @functools.cached_property
    def least_real_misfit(self) -> float:  # type: ignore[override]
        return self._pattern._asymmetry

    def sets(self, constraint: Any) -> tuple[Any, Any]:
        return constraint, self._pattern

    def point(self, x: Array) -> Array:
        return x

    def signal(self, point: Array, dtype: DType) -> Array:
        return point.astype(dtype)

    def random_point(self, rng: np.random.Generator, mask: Array | None, dtype: DType) -> Array:
        noise = rng.random(self.shape)
        noise = noise - 0.5 if mask is None else noise * mask
        noise *= self.norm / math.sqrt(noise.size)
        return projected(self._pattern, noise.astype(dtype))

    def misfit(self, x: Array) -> float:
        return self._pattern._misfit(x)

    def equations(self, is_real: bool) -> float:
        return self.known_count / (1 + is_real)  # A real image has a symmetric pattern.

    def share(self, x: Array) -> float:
        fitted = np.where(x == 0, 0, projected(self._pattern, x))
        # Unmeasured frequencies count with the power that the supported part gives them.
        whole = _scaling.norm(projected(self._pattern, fitted))
        return (_scaling.norm(fitted) / whole) ** 2 if whole else 1.0

    def coefficients(self, x: Array) -> Array:
        return np.fft.fftn(x, norm="ortho")

    def from_coefficients(self, coefficients: Array) -> Array:
        return np.fft.ifftn(coefficients, norm="ortho")

    def best_move(self, own: Array, wanted: Array, is_real: bool) -> Callable[[Array], Array]:
        return best_move(own, wanted, is_real)

    def prtf(self, moduli: Array, coherence: Array) -> Array:
        """On each ring, Σ|mean of the spectra with the measured magnitudes| / Σ magnitudes."""
        sizes = self._pattern._orthonormal
        sizes = np.where(sizes < 0, moduli, sizes).ravel() * _scaling.gain(self.norm)
        squares = functools.reduce(np.add.outer, [np.fft.fftfreq(n) ** 2 for n in self.shape])
        count = ring_frequencies(self.shape).size
        rings = np.rint(np.sqrt(squares) * max(self.shape)).astype(np.intp).ravel()
        kept, measured = (
            np.bincount(rings, weights, count)[:count]
            for weights in (sizes * coherence.ravel(), sizes)
        )
        return np.divide(kept, measured, out=np.zeros(count), where=measured > 0).clip(0, 1)


def ring_frequencies(shape: Shape) -> Array:
    """In cycles a pixel, up to the edge of the pattern."""
    return np.fft.rfftfreq(max(shape))
