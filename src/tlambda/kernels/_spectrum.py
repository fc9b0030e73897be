"""Moving values between signals, FFT buffers and measurement vectors, one problem a row."""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import is_complex


@helper
def clear(block: Array) -> None:
    for row in range(block.shape[0]):
        for i in range(block.shape[1]):
            block[row, i] = 0


@kernel
def densify(indices: Array, values: Array, counts: Array, out: Array) -> None:
    """Write sparse rows to the first rows of `out` and zero the rest of it."""
    clear(out)
    for row in range(counts.size):
        for k in range(counts[row]):
            out[row, indices[row, k]] = values[row, k]


@kernel
def fold(indices: Array, values: Array, counts: Array, twiddles: Array, out: Array) -> None:
    """Do the first stages of the FFT along the first axis directly, on the non-zeros alone.

    With R folds of height L, an entry in row i adds to row i mod L of fold p, times
    twiddles[i, p]. What is left is a small transform of each fold, which stays in the fastest
    cache, and whose row q is frequency Rq + p. Real signals are packed into the complex `out`.
    """
    clear(out)
    height, folds = twiddles.shape
    slab, stride = out.shape[1] // height, out.shape[1] // folds
    for row in range(counts.size):
        target = out[row]
        for k in range(counts[row]):
            at, value = indices[row, k], values[row, k] + 0j
            if not is_complex(values):
                at, value = at >> 1, value * (1j if at & 1 else 1)
            turns, start = twiddles[at // slab], at % stride
            for p in range(folds):
                target[np.uint64(start + p * stride)] += value * turns[p]


@kernel
def read_samples(spectrum: Array, taps: Array, weights: Array, out: Array) -> None:
    """out[k] = α·Z[i] + β·conj(Z[j]), with taps[k] = (i, j, w) and weights[w] = (α, β)."""
    for row in range(out.shape[0]):
        z = spectrum[row]
        for k in range(out.shape[1]):
            i, j, w = taps[k, 0], taps[k, 1], taps[k, 2]
            out[row, k] = weights[w, 0] * z[i] + weights[w, 1] * z[j].conjugate()


@kernel
def write_samples(samples: Array, taps: Array, weights: Array, spectrum: Array) -> None:
    """The adjoint of `read_samples`, over the reals."""
    clear(spectrum)
    for row in range(samples.shape[0]):
        z = spectrum[row]
        for k in range(samples.shape[1]):
            i, j, w = taps[k, 0], taps[k, 1], taps[k, 2]
            sample = samples[row, k]
            z[i] += weights[w, 0].conjugate() * sample
            z[j] += weights[w, 1] * sample.conjugate()


@kernel
def exchange_samples(
    spectrum: Array,
    read: tuple[Array, Array],
    c: Array,
    remainder: Array,
    write: tuple[Array, Array],
) -> None:
    """Replace a spectrum by that of c minus its samples, in one call and so one GIL hand-over."""
    read_samples(spectrum, read[0], read[1], remainder)
    for row in range(c.shape[0]):
        for k in range(c.shape[1]):
            remainder[row, k] = c[row, k] - remainder[row, k]
    write_samples(remainder, write[0], write[1], spectrum)


@kernel
def collect(b: Array, slots: Array, factors: Array, out: Array) -> None:
    """Sum b[j] into out[slots[j]], real and imaginary parts each times their own factor.

    `b` and `out` are viewed as reals.
    """
    clear(out)
    one = np.uint64(1)
    for row in range(b.shape[0]):
        for j in range(slots.size):
            source, target = np.uint64(j) << one, np.uint64(slots[j]) << one
            out[row, target] += factors[j, 0] * b[row, source]
            out[row, target + one] += factors[j, 1] * b[row, source + one]


@kernel
def expand(samples: Array, slots: Array, factors: Array, out: Array) -> None:
    """The transpose of `collect`."""
    one = np.uint64(1)
    for row in range(out.shape[0]):
        for j in range(slots.size):
            target, source = np.uint64(j) << one, np.uint64(slots[j]) << one
            out[row, target] = factors[j, 0] * samples[row, source]
            out[row, target + one] = factors[j, 1] * samples[row, source + one]
