"""Signals with given Fourier magnitudes."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks, _scaling
from tlambda._operators.grid import NORMS, Grid, Kind, norm_gain, point_reflection, shared_grid
from tlambda._sets.base import Set, real_points
from tlambda._sets.binding import OwnTransform, for_complex_points
from tlambda._types import Array, DType, Shape, as_reals, complex_dtype, real_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._magnitude import impose_on_packed, impose_on_spectrum, through_spectrum

FREE = -1.0  # as a target of the kernels


def checked_magnitudes(name: str, values: ArrayLike, known: Any) -> tuple[Array, Array]:
    """A copy with zeros where nothing was measured, and a mask of the other places."""
    if known is not None and isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data)
    given = _checks.array(name, values, finite=False, real=True)
    mask = _checks.mask("known", np.ones(given.shape, bool) if known is None else known)
    if mask.shape != given.shape:
        raise ValueError(f"known has shape {mask.shape}, but {name} {given.shape}")
    if known is not None and not mask.any():
        raise ValueError("known is empty: no magnitude was measured")
    sizes = np.where(mask, given, 0)
    _checks.require(name, np.isfinite(sizes), "NaN or infinity at a known pixel")
    _checks.require(name, sizes >= 0, "a negative value at a known pixel")
    return sizes, mask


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
        given, self._known = checked_magnitudes("magnitudes", magnitudes, known)
        if not 1 <= given.ndim <= 3 or given.size == 0:
            raise ValueError(f"magnitudes must have 1 to 3 dimensions, not shape {given.shape}")
        self._magnitudes = given
        self._real, self._centered = _checks.flag("real", real), _checks.flag("centered", centered)
        self._norm = _checks.choice("norm", norm, NORMS)
        self._shape = given.shape
        self._data_dtype = given.dtype if real else complex_dtype(given.dtype)
        self._tables: dict[DType, tuple[Grid, Array]] = {}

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
        return _symmetric(sizes, known) if self._real else np.where(known, sizes, FREE)

    @functools.cached_property
    def _known_count(self) -> int:
        return int(np.count_nonzero(self._orthonormal >= 0))

    @functools.cached_property
    def _asymmetry(self) -> float:
        """The least `_misfit` of a real signal."""
        return self._relative_distance(_symmetric(*self._given))

    def _misfit(self, x: Array) -> float:
        """‖|Fx| − magnitudes‖/‖magnitudes‖ over the known pixels, as the caller gave them."""
        scale = _scaling.power_of_two(x)
        moduli = np.abs(np.fft.fftn(x / scale, norm="ortho")).astype(float)
        return self._relative_distance(moduli * scale)

    def _relative_distance(self, moduli: Array) -> float:
        sizes, known = self._given
        return _scaling.norm(np.where(known, moduli - sizes, 0)) / (self._given_norm or 1.0)

    @functools.cached_property
    def _measured_norm(self) -> float:
        """The norm of a signal with these magnitudes and nothing at the free frequencies."""
        return _scaling.norm(np.maximum(self._orthonormal, 0))

    def _table(self, dtype: DType) -> tuple[Grid, Array]:
        """The grid, and the targets in the layout of the kernel that imposes them."""
        if dtype not in self._tables:
            kind: Kind = "complex" if not self._real else "half" if self._shape[-1] % 2 else "roomy"
            grid = shared_grid(self._shape, dtype, kind)
            # Neither transform scales, so the targets carry the inverse's 1/n.
            sizes = self._orthonormal
            wanted = np.where(sizes < 0, FREE, sizes / math.sqrt(sizes.size))
            if kind == "roomy":
                # X(−row, H − k) is the conjugate of X(row, H + k).
                targets = wanted.reshape(-1, 2, self._shape[-1] // 2)
            else:
                width = grid.spectrum_shape[-1]
                targets = np.zeros((*self._shape[:-1], grid.spectrum_pitch))
                targets[..., :width] = wanted[..., :width]
            self._tables[dtype] = grid, targets.astype(real_dtype(dtype))
        return self._tables[dtype]

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        if self._real and dtype.kind == "c":
            return for_complex_points(self._bind(shape, real_dtype(dtype)), shape, dtype)
        (grid, targets), free_factor = self._table(dtype), 1 / math.prod(shape)
        own = OwnTransform(grid)
        reals, plans = own.transform.reals, tuple(plan.handle for plan in own.transform.plans)
        if grid.kind == "roomy":
            spectra = own.transform.spectrum.reshape(-1, grid.spectrum_pitch)
            # As integers, pairs of single precision are reversed by vector instructions.
            entry = np.int64 if dtype == np.float32 else spectra.dtype
            parameters = _pairing(spectra, shape, entry), targets, free_factor
            impose = Bound(impose_on_packed, (spectra.view(entry),), parameters)
        else:
            impose = Bound(impose_on_spectrum, (reals,), (targets.ravel(), free_factor))
        rows = real_points(shape, dtype)[0].reshape(math.prod(shape[:-1]), -1)
        padded = reals.reshape(len(rows), -1)
        return Bound(through_spectrum, (rows, rows), (padded, plans, impose.handle), (own, impose))


def _pairing(spectra: Array, shape: Shape, entry: Any) -> tuple[Array, ...]:
    """For `impose_on_packed`: the rows as reals, their opposites, the factors t, and scratch."""
    mirrors, half = np.arange(len(spectra)).reshape(*shape[:-1], 1), shape[-1] // 2
    turns = (-1j * np.exp(-1j * np.pi * np.arange(half + 1) / half)).astype(spectra.dtype)
    spare = np.empty_like(turns)
    tables = as_reals(spectra), point_reflection(mirrors).ravel(), as_reals(turns)
    return *tables, spare.view(entry), as_reals(spare)


def _symmetric(sizes: Array, known: Array) -> Array:
    """The mean of what is known at each frequency and its opposite."""
    count = known.astype(np.float64) + point_reflection(known)
    total = sizes + point_reflection(sizes)
    return np.divide(total, count, out=np.full(sizes.shape, FREE), where=count > 0)
