"""Moving values between signals, FFT buffers and measurement vectors.

Sample k of a spectrum Z is α·Z[i] + β·conj(Z[j]), with taps[k] = (i, j, w), weights[w] = (α, β).
"""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import is_complex, narrowed


@helper
def clear(vector: Array) -> None:
    for i in range(vector.size):
        vector[i] = 0


@helper
def gather(spectrum: Array, taps: Array, weights: Array, samples: Array) -> None:
    """Write the samples, as reals."""
    for k in range(taps.shape[0]):
        i, j, w = taps[k, 0], taps[k, 1], taps[k, 2]
        sample = weights[w, 0] * spectrum[i] + weights[w, 1] * spectrum[j].conjugate()
        samples[2 * k], samples[2 * k + 1] = sample.real, sample.imag


@helper
def scatter(samples: Array, taps: Array, weights: Array, spectrum: Array) -> None:
    """Add the adjoint of `gather`, over the reals, to the spectrum."""
    for k in range(taps.shape[0]):
        i, j, w = taps[k, 0], taps[k, 1], taps[k, 2]
        sample = narrowed(spectrum, complex(samples[2 * k], samples[2 * k + 1]))
        spectrum[i] += weights[w, 0].conjugate() * sample
        spectrum[j] += weights[w, 1] * sample.conjugate()


@helper
def fold(at: Array, values: Array, count: int, twiddles: Array, out: Array) -> None:
    """Do the first stages of the FFT along the first axis directly, on the non-zeros alone.

    With R folds of height L, an entry in row i adds to row i mod L of fold p, times
    twiddles[i, p]. What is left is a small transform of each fold, which stays in the fastest
    cache, and whose row q is frequency Rq + p. Real signals are packed into the complex `out`.
    """
    height, folds = twiddles.shape
    slab, stride = out.size // height, out.size // folds
    for k in range(count):
        position, value = at[k], values[k] + 0j
        if not is_complex(values):
            position, value = position >> 1, value * (1j if position & 1 else 1)
        turns, start, entry = twiddles[position // slab], position % stride, narrowed(out, value)
        for p in range(folds):
            out[np.uint64(start + p * stride)] += entry * turns[p]


@helper
def turn_folds(twiddles: Array, spectrum: Array) -> None:
    """Between the inverse transforms of the folds and the one across them; `spectrum` as reals."""
    height, folds = twiddles.shape
    slab, rows = spectrum.size // height, height // folds
    for row in range(rows, height):
        turn, part = twiddles[row % rows, row // rows], spectrum[row * slab :]
        for i in range(slab >> 1):
            real, imag = part[2 * i], part[2 * i + 1]
            part[2 * i] = turn.real * real + turn.imag * imag
            part[2 * i + 1] = turn.real * imag - turn.imag * real


@kernel
def read_samples(spectra: Array, taps: Array, weights: Array, out: Array) -> None:
    for row in range(out.shape[0]):
        gather(spectra[row], taps, weights, out[row])


@kernel
def write_samples(samples: Array, taps: Array, weights: Array, spectra: Array) -> None:
    """The adjoint of `read_samples`. Spare rows of `spectra` are zeroed."""
    for row in range(spectra.shape[0]):
        clear(spectra[row])
        if row < samples.shape[0]:
            scatter(samples[row], taps, weights, spectra[row])


@kernel
def collect(b: Array, slots: Array, factors: Array, out: Array) -> None:
    """Sum b[j] into out[slots[j]], real and imaginary parts each times their own factor.

    `b` and `out` are viewed as reals.
    """
    one = np.uint64(1)
    for row in range(b.shape[0]):
        clear(out[row])
        for j in range(slots.size):
            source, target = np.uint64(j) << one, np.uint64(slots[j]) << one
            out[row, target] += factors[j, 0] * b[row, source]
            out[row, target + one] += factors[j, 1] * b[row, source + one]
