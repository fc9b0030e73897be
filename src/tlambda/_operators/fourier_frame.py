"""Fourier samples as a frame: tables that say where in the FFT buffer each one lives."""

import functools
import math
from collections.abc import Callable

import numpy as np

from tlambda._operators.frame import Frame
from tlambda._operators.grid import Grid, Kind, Transform, shared_grid
from tlambda._operators.tiling import Tiling, tile_count
from tlambda._types import Array, DType, Shape, as_reals, complex_dtype, read_only, real_dtype
from tlambda.kernels._gram import gram_from_psf
from tlambda.kernels._spectrum import (
    collect,
    densify,
    exchange_samples,
    expand,
    fold,
    read_samples,
    write_samples,
)

_FOLDING_COST = 5  # A scattered update costs about what folding saves on this many entries.


def mirrored(shape: Shape, frequencies: Array) -> Array:
    """The flat indices of the opposite frequencies."""
    axes = zip(np.unravel_index(frequencies, shape), shape, strict=True)
    return np.ravel_multi_index([-k % n for k, n in axes], shape)


class FourierFrame(Frame):
    """For a real signal, one sample stands for a frequency and its conjugate, with weight √2."""

    def __init__(
        self, shape: Shape, frequencies: Array, gain: float, phases: Array | None, dtype: DType
    ) -> None:
        kind: Kind = "complex" if dtype.kind == "c" else "half" if shape[-1] % 2 else "packed"
        self._grid = grid = shared_grid(shape, dtype, kind)
        self.shape, self.dtype, self.length = shape, dtype, grid.length
        self.sample_dtype = complex_dtype(dtype)
        self.gram_limit = max(128, math.isqrt(8 * grid.length))
        self._frequencies = frequencies
        self._phases = None if phases is None else phases.astype(self.sample_dtype)

        opposite = frequencies if kind == "complex" else mirrored(shape, frequencies)
        column, opposite_column = frequencies % shape[-1], opposite % shape[-1]
        flipped = np.where(
            column == opposite_column, opposite < frequencies, opposite_column < column
        )
        kept, slots, repeats = np.unique(
            np.where(flipped, opposite, frequencies), return_inverse=True, return_counts=True
        )
        paired = np.zeros(kept.size, bool)
        paired[slots] = opposite != frequencies
        self.sample_size, self.rank = kept.size, kept.size + int(paired.sum())
        self.step = math.prod(shape) / self.rank
        self._taps, self._read, self._write = _sample_tables(grid, kept, paired)

        # b[j] is sample slots[j] times these factors, on the real and on the imaginary part.
        factors = np.empty((slots.size, 2))
        factors[:] = np.where(paired[slots], math.sqrt(0.5), 1.0)[:, None]
        if kind != "complex":
            factors[:, 1] *= np.where(flipped, -1.0, 1.0) * paired[slots]
        self._slots = slots.astype(self._taps.dtype)
        self._to_data = (factors * gain).astype(real_dtype(dtype))
        inverse = factors / (factors[:, :1] ** 2 * gain * repeats[slots, None])
        self._from_data = inverse.astype(real_dtype(dtype))

    def whiten(self, b: Array) -> Array:
        return self._collect(b, self._from_data)

    def unwhiten(self, samples: Array) -> Array:
        b = np.empty((len(samples), self._slots.size), self.sample_dtype)
        expand(as_reals(samples), self._slots, self._to_data, as_reals(b))
        return b if self._phases is None else np.multiply(b, self._phases, out=b)

    def unwhiten_adjoint(self, b: Array) -> Array:
        return self._collect(b, self._to_data)

    def _collect(self, b: Array, factors: Array) -> Array:
        if self._phases is not None:
            b = b * self._phases.conj()
        samples = np.empty((len(b), self.sample_size), self.sample_dtype)
        collect(read_only(as_reals(b)), self._slots, factors, as_reals(samples))
        return samples

    def forward(self, x: Array, out: Array) -> None:
        transform = self._grid.transform(len(out))
        transform.window[: len(out)] = x
        transform.signal[len(out) :] = 0
        transform.forward()
        read_samples(transform.spectrum, self._taps, self._read, out)

    def forward_sparse(self, indices: Array, values: Array, counts: Array, out: Array) -> None:
        transform = self._grid.transform(len(counts))
        taps = self._transform_sparse(transform, indices, values, counts)
        read_samples(transform.spectrum, taps, self._read, out)

    def _transform_sparse(
        self, transform: Transform, indices: Array, values: Array, counts: Array
    ) -> Array:
        """Leave the spectra in the buffer; return the taps that find the samples there."""
        folds = self._grid.folds
        if folds == 1 or _FOLDING_COST * folds * indices.shape[1] > self.length:
            densify(indices, values, counts, transform.signal)
            transform.forward()
            return self._taps
        taps, twiddles = self._folded
        fold(indices, values, counts, twiddles, transform.spectrum)
        transform.forward_folded()
        return taps

    @functools.cached_property
    def _folded(self) -> tuple[Array, Array]:
        """The taps and the twiddle factors for `fold`."""
        height, folds = self.shape[0], self._grid.folds
        slab = math.prod(self.shape[1:-1]) * self._grid.spectrum_pitch
        taps = self._taps.copy()
        frequency, rest = np.divmod(taps[:, :2], slab)
        taps[:, :2] = (frequency % folds * (height // folds) + frequency // folds) * slab + rest
        phases = np.outer(np.arange(height), np.arange(folds)) % height / height
        return taps, np.exp(-2j * np.pi * phases).astype(self.sample_dtype)

    def adjoint(self, samples: Array) -> Array:
        transform = self._grid.transform(len(samples))
        write_samples(samples, self._taps, self._write, transform.spectrum)
        return self._signals(transform, len(samples))

    def gradient(
        self, sparse: tuple[Array, Array, Array], c: Array, z: Array, remainder: Array
    ) -> Array:
        transform = self._grid.transform(len(c))
        read = self._transform_sparse(transform, *sparse), self._read
        exchange_samples(transform.spectrum, read, c, remainder, (self._taps, self._write))
        return self._signals(transform, len(c))

    def _signals(self, transform: Transform, count: int) -> Array:
        transform.backward()
        if self._grid.kind == "half":
            transform.padding.fill(0)
        return transform.signal[:count]

    def predict(
        self, indices: Array, values: Array, counts: Array, c: Array, remainder: Array
    ) -> Array:
        return self.unwhiten(np.subtract(c, remainder, out=remainder))

    @functools.cached_property
    def _psf(self) -> Array:
        """The point-spread function: A*A is the cyclic convolution with it."""
        image = np.empty((1, self.sample_size), self.sample_dtype)
        impulse = np.zeros((1, 1), np.int64), np.ones((1, 1), self.dtype), np.ones(1, np.int64)
        self.forward_sparse(*impulse, image)
        return self.adjoint(image)[0].copy()

    def fill_gram(self, indices: Array, counts: Array, out: Array) -> None:
        height, width = (1, *self.shape)[-2:]
        scratch = np.empty((3, indices.shape[1]), np.int64)
        gram_from_psf(self._psf, height, width, self._grid.pitch, indices, counts, scratch, out)

    def gram_product(self, indices: Array, counts: Array) -> Callable[[Array], Array]:
        if len(counts) > 1 or not tile_count(self.shape, self.dtype, counts[0]):
            return super().gram_product(indices, counts)
        return self._tiling.product(self.flat_indices(indices[0, : counts[0]]))

    @functools.cached_property
    def _tiling(self) -> Tiling:
        return Tiling(self.shape, self._frequencies, self.dtype)

    def window(self, padded: Array) -> Array:
        return self._grid.window(padded)

    def flat_indices(self, positions: Array) -> Array:
        return positions - positions // self._grid.pitch * (self._grid.pitch - self.shape[-1])


def _sample_tables(grid: Grid, kept: Array, paired: Array) -> tuple[Array, Array, Array]:
    """The taps, and the weights for `read_samples` and for `write_samples`."""
    *leading, column = np.unravel_index(kept, grid.shape)
    opposite = [-k % n for k, n in zip(leading, grid.shape, strict=False)]
    # Weights depend only on the column and on the pairing, so a small table holds them.
    cases, case_of = np.unique(2 * column * (grid.kind != "complex") + paired, return_inverse=True)
    case_column = cases // 2
    read: Array
    write: Array
    if grid.kind == "packed":
        # With Z the transform of x[even] + i·x[odd], X(k) = α·Z(k) + β·conj(Z(−k)).
        half = grid.spectrum_shape[-1]
        direct = grid.spectrum_positions([*leading, column % half])
        mirror = grid.spectrum_positions([*opposite, -column % half])
        turn = 1j * np.exp(-2j * np.pi * case_column / grid.shape[-1])
        read = write = np.stack([1 - turn, 1 + turn], axis=1) / 2
    else:
        direct = mirror = grid.spectrum_positions([*leading, column])
        read = write = np.tile([1.0, 0.0], (cases.size, 1))
    if grid.kind == "half":
        # The inverse counts each column twice but the first, which must be written symmetric.
        mirror = np.where(column == 0, grid.spectrum_positions([*opposite, column]), direct)
        write = np.stack([np.ones(cases.size), case_column == 0], axis=1) / 2
    weight = np.sqrt((1 + cases % 2) / math.prod(grid.shape))[:, None]
    index_type = np.uint32 if grid.length < 2**32 else np.uint64
    taps = np.stack([direct, mirror, case_of], axis=1).astype(index_type)
    dtype = complex_dtype(grid.dtype)
    return taps, (weight * read).astype(dtype), (weight * write).astype(dtype)
