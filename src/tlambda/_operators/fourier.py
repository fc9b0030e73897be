"""Samples of a discrete Fourier transform."""

import functools
import math
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks, _scaling
from tlambda._operators.base import Operator
from tlambda._operators.fourier_dictionary import FourierDictionary
from tlambda._operators.fourier_frame import FourierFrame, mirrored
from tlambda._operators.grid import NORMS, norm_gain
from tlambda._types import Array, DType, Shape, complex_dtype


class PartialFourier(Operator):
    """The operator ``b = np.fft.fftn(x, norm=norm)[mask]``.

    Parameters
    ----------
    mask
        Booleans (or zeros and ones) of the signal's shape, in one to three dimensions.
    real
        Signals are real. A measured frequency then fixes its conjugate too (by their mean where
        both were measured), and transforms cost half as much.
    norm
        As in `numpy.fft`.
    centered
        The mask and the data refer to ``np.fft.fftshift`` of the spectrum.
    inverse
        ``b = np.fft.ifftn(x, norm=norm)[mask]``: time samples of a spectrum x, as in NMR.
    centered_signal
        The signal's origin is in its middle: ``np.fft.ifftshift(x)`` is transformed. MRI data
        usually needs both this and `centered`.
    """

    def __init__(
        self,
        mask: ArrayLike,
        *,
        real: bool = False,
        norm: str = "backward",
        centered: bool = False,
        inverse: bool = False,
        centered_signal: bool = False,
    ) -> None:
        chosen = _checks.mask("mask", mask)
        _check_dimensions("mask", chosen.shape)
        if not chosen.any():
            raise ValueError("mask is empty: it selects no frequency")
        flags = real, centered, inverse, centered_signal
        self._set_up(chosen.shape, np.flatnonzero(chosen), norm, flags)

    @classmethod
    def from_indices(
        cls,
        shape: int | tuple[int, ...],
        indices: Any,
        *,
        real: bool = False,
        norm: str = "backward",
        centered: bool = False,
        inverse: bool = False,
        centered_signal: bool = False,
    ) -> Self:
        """The operator whose measurements come in the order of `indices`.

        `indices` counts from 0. It is a vector of indices into the flattened spectrum, an array
        with one row of coordinates a sample, or a tuple of one array an axis, as `numpy.nonzero`
        returns.
        """
        sizes = _checks.shape("shape", shape)
        _check_dimensions("shape", sizes)
        operator, flags = cls.__new__(cls), (real, centered, inverse, centered_signal)
        operator._set_up(sizes, _flat_indices(sizes, indices), norm, flags)
        return operator

    def _set_up(self, shape: Shape, indices: Array, norm: str, flags: tuple[bool, ...]) -> None:
        names = "real", "centered", "inverse", "centered_signal"
        real, self._centered, self._inverse, self._centered_signal = map(_checks.flag, names, flags)
        super().__init__(shape, indices.size, real, np.dtype(np.complex64))
        self._indices, self._norm = indices, _checks.choice("norm", norm, NORMS)

    def _options(self) -> dict[str, Any]:
        usual = {"real": self._real, "norm": self._norm, "centered": self._centered}
        rare = {"inverse": self._inverse, "centered_signal": self._centered_signal}
        return usual | {name: True for name, given in rare.items() if given}

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(self.from_indices, **self._options()), (self._shape, self._indices)

    def _bare(self) -> Self:
        """Without its frames either, which are as large as a signal."""
        bare = super()._bare()
        bare._frames = {}
        return bare

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self._options().items())
        shape = "×".join(map(str, self._shape))
        return f"PartialFourier({self._measurements} of {shape} frequencies, {options})"

    def _frequencies(self) -> Array:
        """Each measurement is `_gain()` times its `_phases()` times this flat entry of the
        orthonormal, uncentred, forward transform."""
        frequencies = self._indices
        if self._centered:
            axes = zip(np.unravel_index(frequencies, self._shape), self._shape, strict=True)
            frequencies = np.ravel_multi_index([(k - n // 2) % n for k, n in axes], self._shape)
        return mirrored(self._shape, frequencies) if self._inverse else frequencies

    def _gain(self) -> float:
        gain = norm_gain(self._norm, math.prod(self._shape))
        return 1 / gain if self._inverse else gain

    def _phases(self) -> Array | None:
        """What moving the signal's origin to its middle does to each measurement."""
        if not self._centered_signal:
            return None
        phases = np.ones(self._measurements, complex)
        for k, n in zip(
            np.unravel_index(self._frequencies(), self._shape), self._shape, strict=True
        ):
            phases *= np.where(k % 2, -1, 1) * (np.exp(-1j * np.pi * k / n) if n % 2 else 1)
        return phases

    def _new_frame(self, dtype: DType) -> FourierFrame:
        return FourierFrame(self._shape, self._frequencies(), self._gain(), self._phases(), dtype)

    def _new_dictionary(self, dtype: DType) -> FourierDictionary:
        return FourierDictionary(cast(FourierFrame, self._frame(dtype)))

    def _fourier_frame(self, dtype: DType) -> FourierFrame:
        return cast(FourierFrame, self._frame(self._signal_dtype(dtype, self._real)))

    def _forward(self, x: Array) -> Array:
        frame = self._fourier_frame(x.dtype)
        image = np.empty((1, frame.sample_size), frame.sample_dtype)
        frame.forward(x, image)
        return frame.unwhiten(image)[0]

    def _adjoint(self, b: Array) -> Array:
        frame = self._fourier_frame(b.dtype)
        samples = frame.unwhiten_adjoint(b.astype(complex_dtype(b.dtype), copy=False)[None])
        return frame.window(frame.adjoint(samples)[0]).copy()

    @functools.cached_property
    def _conjugate_pairs(self) -> tuple[Array, Array]:
        frequencies = self._frequencies()
        opposite = mirrored(self._shape, frequencies)
        return np.intersect1d(frequencies, opposite, assume_unique=True, return_indices=True)[1:]

    def _unreal_share(self, b: Array) -> float:
        first, second = self._conjugate_pairs
        typical = _scaling.norm(b) * math.sqrt(first.size / b.size)
        size = max(_scaling.norm(b[first]), typical)
        return _scaling.norm(b[first] - b[second].conj()) / (2 * size) if size else 0.0


def _check_dimensions(name: str, shape: Shape) -> None:
    if not 1 <= len(shape) <= 3:
        raise ValueError(f"{name} must have 1 to 3 dimensions, not {len(shape)}")
    if math.prod(shape) >= 2**62:
        raise ValueError(f"{name} has more entries than an index can count: {shape}")


def _flat_indices(shape: Shape, indices: Any) -> Array:
    given = _checks.rectangular("indices", indices)
    if given.size == 0:
        raise ValueError("indices is empty: it selects no frequency")
    if given.dtype.kind not in "iuf":
        raise TypeError(f"indices must be integers, not dtype {given.dtype}")
    if given.dtype.kind == "f":
        _checks.require("indices", given == np.floor(given), "values that are not integers")
    if given.ndim == 2 and isinstance(indices, tuple):
        given = given.T
    if given.ndim == 1:
        given = given[:, None]
        bounds: Shape = (math.prod(shape),)
    elif given.ndim == 2 and given.shape[1] == len(shape):
        bounds = shape
    else:
        raise ValueError(
            f"indices has shape {given.shape}; expected flat indices of shape (m,), or "
            f"coordinates of shape (m, {len(shape)})"
        )
    inside = ((given >= 0) & (given < bounds)).all(axis=1)
    _checks.require("indices", inside, f"values out of range for shape {shape}")
    flat = np.ravel_multi_index(tuple(given.astype(np.int64).T), bounds)
    first_seen = np.zeros(flat.size, bool)
    first_seen[np.unique(flat, return_index=True)[1]] = True
    _checks.require("indices", first_seen, "a repeated index")
    return flat
