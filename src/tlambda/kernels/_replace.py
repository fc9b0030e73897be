"""The projection of a stack of signals onto their Fourier samples, in one GIL-free call."""

from typing import TypeAlias

import numpy as np

from tlambda._types import Array
from tlambda.kernels._fftw import Handle, execute
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import like
from tlambda.kernels._spectrum import gather, scatter

# As reals: the samples and the trust; and the misfit and the pull, which are written.
Data: TypeAlias = tuple[Array, Array, Array, Array]


@helper
def _replace_entries(z: Array, taps: Array, weight: float, up: float, data: Data) -> None:
    """For a complex signal, each sample is one entry times a real weight."""
    samples, trust, misfit, pull = data
    one, scale = np.uint64(1), up * weight
    for k in range(np.uint64(len(taps))):
        at, re, im = np.uint64(taps[k, 0]) << one, k << one, (k << one) + one
        real, imaginary, share = z[at], z[at + one], trust[k]
        real_misfit, imaginary_misfit = samples[re] - scale * real, samples[im] - scale * imaginary
        misfit[re], misfit[im] = real_misfit, imaginary_misfit
        pull[re], pull[im] = share * real_misfit, share * imaginary_misfit
        z[at] = real + weight * share * real_misfit
        z[at + one] = imaginary + weight * share * imaginary_misfit


@helper
def _replace_conjugates(
    z: Array, taps: Array, read: Array, write: Array, up: float, data: Data
) -> None:
    """For a real signal, samples share entries, so all are read before any is written."""
    samples, trust, misfit, pull = data
    gather(z, taps, read, misfit)
    for i in range(misfit.size):
        misfit[i] = samples[i] - up * misfit[i]
        pull[i] = trust[i >> 1] * misfit[i]
    scatter(pull, taps, write, z)


@kernel
def replace_samples(
    x: Array,
    out: Array,
    data: Data,
    tables: tuple[Array, Array, Array],
    transform: tuple[Array, Array, Array, Handle, Handle],
    gain: float,
    paired: bool,
) -> None:
    """out = x + A*pull, where pull = trust·misfit and misfit = samples − Ax.

    Parameters
    ----------
    x, out
        Signals × rows × reals, for a whole number of transforms. `paired` if they are complex.
    tables
        The taps, and the weights of `read_samples` and of `write_samples`.
    transform
        The buffer as padded signals like `x`, as spectra, and as their reals; and its two plans,
        which together multiply by `gain`.
    """
    samples, trust, misfit, pull = data
    taps, read, write = tables
    buffer, spectra, reals, forward, backward = transform
    up, down, width = like(x, gain), like(x, 1 / gain), x.shape[2]
    for first in range(0, len(x), len(buffer)):
        for slot in range(len(buffer)):
            for row in range(x.shape[1]):
                source, target = x[first + slot, row], buffer[slot, row]
                for i in range(width):
                    target[i] = down * source[i]
        execute(forward)
        for slot in range(len(buffer)):
            k = first + slot
            rows = samples[k], trust[k], misfit[k], pull[k]
            if paired:
                _replace_entries(reals[slot], taps, read[0, 0].real, up, rows)
            else:
                _replace_conjugates(spectra[slot], taps, read, write, up, rows)
        execute(backward)
        for slot in range(len(buffer)):
            for row in range(x.shape[1]):
                source, target = buffer[slot, row], out[first + slot, row]
                for i in range(width):
                    target[i] = source[i]
