"""Signals with given Fourier magnitudes."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks, _scaling
from tlambda._operators.grid import NORMS, Grid, norm_gain, point_reflection, shared_grid
from tlambda._sets.base import Set
from tlambda._sets.binding import from_python
from tlambda._types import Array, DType, Shape, complex_dtype, real_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._magnitude import impose_magnitudes

_FREE = -1.0


class FourierMagnitude(Set):
    """The set of x with ``abs(np.fft.fftn(x, norm=norm)) == magnitudes`` at the known pixels.

    The projection keeps each coefficient's phase, and gives a zero coefficient phase 0.

    Parameters
    ----------
    magnitudes
        Of the whole spectrum, in one to three dimensions: square roots of intensities.
    known
        Booleans, False where nothing was measured (a beamstop, detector gaps). The spectrum is
        left free there, and `magnitudes` may hold anything.
    real
        Signals are real. Opposite frequencies then share one magnitude, the mean where both are
        known, which is the nearest that a real signal can come.
    norm, centered
        As for `PartialFourier`.
    """

    _shape: Shape

    def __init__(
        self,
        magnitudes: ArrayLike,
        *,
        known: ArrayLike | None = None,
        real: bool = False,
        norm: str = "backward",
        centered: bool = False,
    ) -> None:
        if known is not None and isinstance(magnitudes, np.ma.MaskedArray):
            magnitudes = np.where(np.ma.getmaskarray(magnitudes), np.nan, magnitudes.data)
        given = _checks.array("magnitudes", magnitudes, finite=False, real=True)
        if not 1 <= given.ndim <= 3 or given.size == 0:
            raise ValueError(f"magnitudes must have 1 to 3 dimensions, not shape {given.shape}")
        self._known = _checks.mask("known", np.ones(given.shape, bool) if known is None else known)
        if self._known.shape != given.shape:
            raise ValueError(f"known has shape {self._known.shape}, but magnitudes {given.shape}")
        if not self._known.any():
            raise ValueError("known is empty: no magnitude was measured")
        self._magnitudes = np.where(self._known, given, 0)
        _checks.require(
            "magnitudes", np.isfinite(self._magnitudes), "NaN or infinity at a known pixel"
        )
        _checks.require("magnitudes", self._magnitudes >= 0, "a negative value at a known pixel")
        self._real, self._centered = _checks.flag("real", real), _checks.flag("centered", centered)
        self._norm = _checks.choice("norm", norm, NORMS)
        self._shape = given.shape
        self._data_dtype = given.dtype if real else complex_dtype(given.dtype)
        self._tables: dict[DType, tuple[Grid, Array, float]] = {}

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        options = {"real": self._real, "norm": self._norm, "centered": self._centered}
        return (self._magnitudes,), {"known": self._known, **options}

    @functools.cached_property
    def _given(self) -> tuple[Array, Array]:
        """The magnitudes under the orthonormal transform, and `known`; both uncentred."""
        sizes = self._magnitudes.astype(np.float64) / norm_gain(self._norm, self._magnitudes.size)
        if self._centered:
            return np.fft.ifftshift(sizes), np.fft.ifftshift(self._known)
        return sizes, self._known

    @functools.cached_property
    def _given_norm(self) -> float:
        return _scaling.norm(self._given[0])

    @functools.cached_property
    def _orthonormal(self) -> Array:
        """What the projection imposes, in the same terms; negative where free."""
        sizes, known = self._given
        return _symmetric(sizes, known) if self._real else np.where(known, sizes, _FREE)

    @functools.cached_property
    def _known_count(self) -> int:
        return int(np.count_nonzero(self._orthonormal >= 0))

    @functools.cached_property
    def _asymmetry(self) -> float:
        """The least `_misfit` of a real signal."""
        return self._relative_distance(_symmetric(*self._given))

    def _misfit(self, x: Array) -> float:
        """‖|Fx| − magnitudes‖/‖magnitudes‖ over the known pixels, as the caller gave them."""
        grid = shared_grid(x.shape, x.dtype, "half" if x.dtype.kind == "f" else "complex")
        transform, scale, width = (
            grid.transform(),
            _scaling.power_of_two(x),
            grid.spectrum_shape[-1],
        )
        np.divide(x, scale, out=transform.window[0])
        transform.forward()
        moduli = np.zeros(x.shape)
        np.abs(transform.spectrum.reshape(*x.shape[:-1], -1)[..., :width], out=moduli[..., :width])
        moduli[..., width:] = point_reflection(moduli)[..., width:]
        return self._relative_distance(moduli * (scale / math.sqrt(x.size)))

    def _relative_distance(self, moduli: Array) -> float:
        sizes, known = self._given
        return _scaling.norm(np.where(known, moduli - sizes, 0)) / (self._given_norm or 1.0)

    @functools.cached_property
    def _measured_norm(self) -> float:
        """The norm of a signal with these magnitudes and nothing at the free frequencies."""
        return _scaling.norm(np.maximum(self._orthonormal, 0))

    def _table(self, dtype: DType) -> tuple[Grid, Array, float]:
        if dtype not in self._tables:
            grid = shared_grid(self._shape, dtype, "half" if self._real else "complex")
            # Neither transform scales, so the targets carry the inverse's 1/n.
            n, width = math.prod(self._shape), grid.spectrum_shape[-1]
            wanted = self._orthonormal[..., :width]
            targets = np.zeros((*self._shape[:-1], grid.spectrum_pitch), real_dtype(dtype))
            targets[..., :width] = np.where(wanted < 0, _FREE, wanted / math.sqrt(n))
            typical = _scaling.power_of_two(np.maximum(targets, 0)) * n
            self._tables[dtype] = grid, targets.ravel(), 1 / typical
        return self._tables[dtype]

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        grid, targets, gain = self._table(real_dtype(dtype) if self._real else dtype)
        free_factor = 1 / math.prod(shape)

        def project(x: Array, out: Array) -> None:
            transform = grid.transform()
            transform.window[0] = x.real if self._real else x
            transform.forward()
            impose_magnitudes(transform.reals, targets, gain, free_factor)
            transform.backward()
            out[...] = transform.window[0]

        return from_python(project, shape, dtype)


def _symmetric(sizes: Array, known: Array) -> Array:
    """The mean of what is known at each frequency and its opposite."""
    count = known.astype(np.float64) + point_reflection(known)
    total = sizes + point_reflection(sizes)
    return np.divide(total, count, out=np.full(sizes.shape, _FREE), where=count > 0)
