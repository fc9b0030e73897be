"""Fourier samples in the loop: their projection, and the fused step of `_affine_step`."""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._address import addressable
from tlambda.kernels._affine_step import (
    Iterate,
    Selection,
    finish,
    select_next,
    track_measurements,
    write_pull,
)
from tlambda.kernels._fftw import execute
from tlambda.kernels._fourier_view import (
    Transforms,
    add_samples,
    adjoint,
    transform_back,
    transform_sparse,
)
from tlambda.kernels._spectrum import clear, gather
from tlambda.kernels._view import subtract_from

_BLOCK = 512  # samples at a time, so that their scratch stays in the fastest cache


@addressable
def onto_samples(
    x: Array, out: Array, plans: Transforms, c: Array, misfit: Array, pitch: int
) -> None:
    """Points are lines along the last axis, and the samples are reals."""
    signal = plans.signal
    for line in range(len(x)):
        for i in range(x.shape[1]):
            signal[np.uint64(line * pitch + i)] = x[line, i]
    execute(plans.forward)
    gather(plans.spectrum, plans.taps, plans.read, misfit)
    subtract_from(c, misfit)
    adjoint(plans, misfit)
    for line in range(len(x)):
        for i in range(x.shape[1]):
            out[line, i] = x[line, i] + signal[np.uint64(line * pitch + i)]


@addressable
def fourier_step(runs: Array, iterate: Iterate, selection: Selection, plans: Transforms) -> None:
    samples = len(plans.taps)
    clear(plans.signal)
    for first in range(0, samples, _BLOCK):
        reals = 2 * min(_BLOCK, samples - first)
        write_pull(runs[0].c1, iterate, 2 * first, reals)
        add_samples(plans, iterate.work[:reals], first)
    transform_back(plans)
    select_next(runs, plans.signal, iterate, selection)
    is_folded = transform_sparse(plans, selection.indices, selection.values, selection.counts[0])
    taps = plans.folded_taps if is_folded else plans.taps
    for first in range(0, samples, _BLOCK):
        gather(plans.spectrum, taps[first : first + _BLOCK], plans.read, iterate.work)
        track_measurements(runs, iterate, 2 * first, 2 * min(_BLOCK, samples - first))
    finish(runs, iterate, selection)


@addressable
def fourier_adjoint(runs: Array, plans: Transforms, samples: Array) -> None:
    adjoint(plans, samples)
