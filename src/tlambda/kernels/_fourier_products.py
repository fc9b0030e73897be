"""Fourier samples as the routes of `recover` see them."""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._address import addressable
from tlambda.kernels._fftw import execute
from tlambda.kernels._fourier_view import Transforms, adjoint, transform_sparse
from tlambda.kernels._jit import kernel
from tlambda.kernels._spectrum import clear, gather
from tlambda.kernels._view import DENSE, FORWARD, WHOLE_ADJOINT, View


@addressable
def fourier_product(request: Array, view: View, plans: Transforms) -> None:
    """The view's signal is the single-precision plans' own."""
    task, count, is_folded = request[0].task, request[0].count, False
    if task == FORWARD:
        if count == DENSE:
            execute(plans.forward)
        else:
            is_folded = transform_sparse(plans, view.at, view.entries, count)
        taps = plans.folded_taps if is_folded else plans.taps
        gather(plans.spectrum, taps, plans.read, view.samples)
        return
    adjoint(plans, view.samples)
    for k in range(count):
        view.entries[k] = plans.signal[view.at[k]]
    if task == WHOLE_ADJOINT and plans.signal.itemsize != view.signal.itemsize:
        for i in range(plans.signal.size):
            view.signal[i] = plans.signal[i]


@kernel
def correlate_rows(plans: Transforms, c: Array, out: Array) -> None:
    for row in range(c.shape[0]):
        adjoint(plans, c[row])
        for i in range(plans.signal.size):
            out[row, i] = plans.signal[i]


@kernel
def collect_rows(data: Array, tables: tuple[Array, ...], c: Array, states: Array) -> None:
    """The samples of each row of data, as `_spectrum.collect` gives them, and what they leave out.

    That comes from the measurements that a real signal ties to another, or to their own conjugate.
    """
    slots, redundant, from_data, to_data = tables
    for row in range(states.size):
        b, samples, distance, unreachable = data[row], c[row], 0.0, 0.0
        clear(samples)
        for j in range(slots.size):
            source, target = np.uint64(2 * j), np.uint64(2 * np.int64(slots[j]))
            samples[target] += from_data[j, 0] * b[source]
            samples[target + np.uint64(1)] += from_data[j, 1] * b[source + np.uint64(1)]
        for i in range(samples.size):
            distance += samples[i] * samples[i]
        for k in range(2 * redundant.size):
            j, part = redundant[k >> 1], k & 1
            left = b[2 * j + part] - to_data[j, part] * samples[2 * np.int64(slots[j]) + part]
            unreachable += left * left
        states[row].distance, states[row].unreachable = distance, unreachable
