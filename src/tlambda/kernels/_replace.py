"""The projection of a stack of signals onto their Fourier samples, in one GIL-free call."""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._fftw import Handle, execute
from tlambda.kernels._jit import kernel
from tlambda.kernels._scalars import like


@kernel
def replace_samples(
    x: Array,
    data: tuple[Array, Array, Array, Array],
    tables: tuple[Array, Array, Array],
    transform: tuple[Array, Array, Handle, Handle],
    gain: float,
    paired: bool,
    out: Array,
) -> None:
    """out = x + A*pull, where pull = trust·misfit and misfit = samples − Ax.

    Parameters
    ----------
    x, out
        Signals × rows × reals, for a whole number of transforms. `paired` if they are complex.
    data
        The samples and the trust; and the misfit and the pull, which are written.
    tables
        The taps, and the weights of `read_samples` and of `write_samples`.
    transform
        The buffer as padded signals like `x` and as spectra, and its two plans, which together
        multiply by `gain`.
    """
    samples, trust, misfit, pull = data
    taps, read, write = tables
    buffer, spectra, forward, backward = transform
    up, down, width = like(x, gain), like(x, 1 / gain), x.shape[2]
    for first in range(0, len(x), len(buffer)):
        for slot in range(len(buffer)):
            for row in range(x.shape[1]):
                source, target = x[first + slot, row], buffer[slot, row]
                for i in range(width):
                    target[i] = down * source[i]
        execute(forward)
        for slot in range(len(buffer)):
            z, signal = spectra[slot], np.uint64(first + slot)
            if paired:  # Each sample is one entry, times one real weight.
                weight = read[0, 0].real
                for k in range(len(taps)):
                    entry, sample = z[taps[k, 0]], samples[signal, k]
                    real = sample.real - up * weight * entry.real
                    imaginary = sample.imag - up * weight * entry.imag
                    share = trust[signal, k]
                    misfit[signal, k] = complex(real, imaginary)
                    pull[signal, k] = complex(share * real, share * imaginary)
                    z[taps[k, 0]] += complex(share * weight * real, share * weight * imaginary)
                continue
            for k in range(len(taps)):
                i, j, w = taps[k, 0], taps[k, 1], taps[k, 2]
                seen = read[w, 0] * z[i] + read[w, 1] * z[j].conjugate()
                misfit[signal, k] = samples[signal, k] - up * seen
            for k in range(len(taps)):
                i, j, w = taps[k, 0], taps[k, 1], taps[k, 2]
                pull[signal, k] = sample = trust[signal, k] * misfit[signal, k]
                z[i] += write[w, 0].conjugate() * sample
                z[j] += write[w, 1] * sample.conjugate()
        execute(backward)
        for slot in range(len(buffer)):
            for row in range(x.shape[1]):
                source, target = buffer[slot, row], out[first + slot, row]
                for i in range(width):
                    target[i] = source[i]
