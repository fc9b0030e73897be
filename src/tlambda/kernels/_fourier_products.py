"""Fourier samples as the routes of `recover` see them."""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._fftw import execute
from tlambda.kernels._fourier_view import Transforms, adjoint, transform_sparse
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._spectrum import clear, gather
from tlambda.kernels._view import DENSE, View, bound


@helper
def _forward(view: View, plans: Transforms) -> None:
    is_folded = False
    if view.request[0].count == DENSE:  # The view's signal is the single-precision buffer.
        execute(plans.forward)
    else:
        is_folded = transform_sparse(plans, view.at, view.entries, view.request[0].count)
    gather(plans.spectrum, plans.folded_taps if is_folded else plans.taps, plans.read, view.samples)


@helper
def _adjoint(view: View, plans: Transforms) -> None:
    adjoint(plans, view.samples)
    for k in range(view.request[0].count):
        view.entries[k] = plans.signal[view.at[k]]
    if view.request[0].everywhere and plans.signal.itemsize != view.signal.itemsize:
        for i in range(plans.signal.size):
            view.signal[i] = plans.signal[i]


@kernel
def bind_transforms(view: View, plans: Transforms, memory: Array, first: int) -> None:
    """Fill in the view's handles for one precision, from row `first` on."""
    handles = view.handles
    handles[first, 0], handles[first, 1] = bound(_forward, (view, plans), memory)
    handles[first + 1, 0], handles[first + 1, 1] = bound(_adjoint, (view, plans), memory)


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
