"""Fourier samples as a frame: tables that say where in the FFT buffer each one lives."""

import functools
import math

import numpy as np

from tlambda._operators.frame import Frame
from tlambda._operators.grid import Grid, Kind, Transform, shared_grid
from tlambda._types import Array, DType, Shape, as_reals, complex_dtype, read_only, real_dtype
from tlambda.kernels._fourier_view import Transforms
from tlambda.kernels._spectrum import collect, read_samples, write_samples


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
        self.grid = grid = shared_grid(shape, dtype, kind)
        self.gain = gain
        self._phases = None if phases is None else phases.astype(complex_dtype(dtype))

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
        super().__init__(shape, dtype, kept.size, kept.size + int(paired.sum()))
        self.length, self.sample_dtype = grid.length, complex_dtype(dtype)
        self._taps, self._read, self._write = _sample_tables(grid, kept, paired)

        # b[j] is sample slots[j] times these factors, on the real and on the imaginary part.
        factors = np.empty((slots.size, 2))
        factors[:] = np.where(paired[slots], math.sqrt(0.5), 1.0)[:, None]
        if kind != "complex":
            factors[:, 1] *= np.where(flipped, -1.0, 1.0) * paired[slots]
        self.slots = slots.astype(self._taps.dtype)
        self.to_data = (factors * gain).astype(real_dtype(dtype))
        inverse = factors / (factors[:, :1] ** 2 * gain * repeats[slots, None])
        self.from_data = inverse.astype(real_dtype(dtype))

    def whiten(self, b: Array) -> Array:
        return self._samples(b, self.from_data)

    def unwhiten(self, samples: Array) -> Array:
        b = samples.take(self.slots, axis=1)
        np.multiply(as_reals(b), self.to_data.ravel(), out=as_reals(b))
        return b if self._phases is None else np.multiply(b, self._phases, out=b)

    def unwhiten_adjoint(self, b: Array) -> Array:
        return self._samples(b, self.to_data)

    def unshifted(self, b: Array) -> Array:
        """The measurements as reals, as if the signal's origin were at index 0."""
        return read_only(as_reals(b if self._phases is None else b * self._phases.conj()))

    def _samples(self, b: Array, factors: Array) -> Array:
        samples = np.empty((len(b), self.sample_size), self.sample_dtype)
        collect(self.unshifted(b), self.slots, factors, as_reals(samples))
        return samples

    def forward(self, x: Array, out: Array) -> None:
        transform = self.grid.transform(len(out))
        transform.window[: len(out)] = x
        transform.signal[len(out) :] = 0
        transform.forward()
        read_samples(transform.spectrum, self._taps, self._read, as_reals(out))

    def transforms(self, transform: Transform) -> Transforms:
        """For a transform of this frame's grid, or of its twin in another precision."""
        grid, dtype = self.grid, transform.spectrum.dtype
        taps, twiddles = self._folded
        read, write, twiddles = (
            table.astype(dtype, copy=False) for table in (self._read, self._write, twiddles)
        )
        forward, backward = (plan.handle for plan in transform.plans)
        within, across = [plan.handle for plan in transform.backward_stages] or [(0, 0)] * 2
        return Transforms(
            transform.signal[0],
            transform.spectrum[0],
            transform.reals,
            self._taps,
            taps,
            read,
            write,
            twiddles,
            forward,
            transform.forward_folded.handle if grid.folds > 1 else forward,
            backward,
            (within, across),
            (self.shape[-1] if grid.kind == "half" else 0, grid.pitch),
        )

    @functools.cached_property
    def _folded(self) -> tuple[Array, Array]:
        """The taps and the twiddle factors for `fold`."""
        height, folds = self.shape[0], self.grid.folds
        if folds == 1:
            return self._taps, np.ones((1, 1), self.sample_dtype)
        slab = math.prod(self.shape[1:-1]) * self.grid.spectrum_pitch
        taps = self._taps.copy()
        frequency, rest = np.divmod(taps[:, :2], slab)
        taps[:, :2] = (frequency % folds * (height // folds) + frequency // folds) * slab + rest
        phases = np.outer(np.arange(height), np.arange(folds)) % height / height
        return taps, np.exp(-2j * np.pi * phases).astype(self.sample_dtype)

    def adjoint(self, samples: Array) -> Array:
        transform = self.grid.transform(len(samples))
        write_samples(as_reals(samples), self._taps, self._write, transform.spectrum)
        transform.backward()
        if self.grid.kind == "half":
            transform.padding.fill(0)
        return transform.signal[: len(samples)]

    def psf(self) -> Array:
        """The point-spread function, as scratch: A*A is the cyclic convolution with it."""
        ones = np.ones(self.slots.size, self.sample_dtype) if self._phases is None else self._phases
        of_a_spike = ones[None] * (self.gain / math.sqrt(math.prod(self.shape)))
        return self.adjoint(self.whiten(of_a_spike))[0]

    def window(self, padded: Array) -> Array:
        return self.grid.window(padded)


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
