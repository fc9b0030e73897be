"""The projection on Fourier samples, for other people's compiled loops."""

from typing import Any, NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._fftw import execute
from tlambda.kernels._fourier_view import Transforms, adjoint, subtract_samples
from tlambda.kernels._jit import kernel


class Projector(NamedTuple):
    """What `Affine.projector` returns. Its fields are private."""

    plans: Transforms
    c: Array  # as reals
    misfit: Array
    layout: tuple[int, int]

    def __reduce__(self) -> Any:
        raise TypeError("a projector holds this process's plans: pickle or copy its Affine instead")

    def __repr__(self) -> str:
        return f"<Fourier projector for {self.plans.signal.dtype} signals>"


@kernel
def project_fourier(projector: Projector, x: Array, out: Array) -> None:
    """Write the nearest signal to `x` that has the measured Fourier samples to `out`.

    `projector` comes from `Affine.projector`, and serves one thread at a time. The arrays are
    flat signals of its dtype, and `out` may be `x`.
    """
    plans, c, misfit, (width, pitch) = projector
    for line in range(x.size // width):
        for i in range(width):
            plans.signal[np.uint64(line * pitch + i)] = x[np.uint64(line * width + i)]
    execute(plans.forward)
    subtract_samples(plans, False, c, misfit)
    adjoint(plans, misfit)
    for line in range(x.size // width):
        for i in range(width):
            at = np.uint64(line * width + i)
            out[at] = x[at] + plans.signal[np.uint64(line * pitch + i)]
