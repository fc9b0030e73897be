"""Fourier samples as kernels see them: tables, one thread's buffers, and pyFFTW's plans on them."""

from typing import NamedTuple

from tlambda._types import Array
from tlambda.kernels._address import addressable
from tlambda.kernels._fftw import Handle, execute
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._spectrum import clear, fold, gather, scatter, turn_folds
from tlambda.kernels._view import DENSE, FORWARD, WHOLE_ADJOINT, View

_FOLDING_COST = 5  # A scattered update costs about what folding saves on this many entries.


class Transforms(NamedTuple):
    """Both directions in one precision. The first three share their memory."""

    signal: Array
    spectrum: Array
    reals: Array
    taps: Array
    folded_taps: Array
    read: Array
    write: Array
    twiddles: Array
    forward: Handle
    folded: Handle
    backward: Handle
    stages: tuple[Handle, Handle]  # that inverse within the folds and across them, or zeros
    dirty: tuple[int, int]  # the width and the pitch, if the inverse writes to the padding


@helper
def transform_sparse(plans: Transforms, at: Array, values: Array, count: int) -> bool:
    """Leave the spectrum in the buffer, and say whether in the order of `folded_taps`."""
    folds = plans.twiddles.shape[1]
    clear(plans.signal)
    if folds > 1 and _FOLDING_COST * folds * count <= plans.signal.size:
        fold(at, values, count, plans.twiddles, plans.spectrum)
        execute(plans.folded)
        return True
    for k in range(count):
        plans.signal[at[k]] = values[k]
    execute(plans.forward)
    return False


@helper
def add_samples(plans: Transforms, samples: Array, first: int) -> None:
    """Put these samples, as reals, where `transform_back` wants those from `first` on."""
    taps = plans.folded_taps if plans.stages[0][0] else plans.taps
    scatter(samples, taps[first : first + (samples.size >> 1)], plans.write, plans.spectrum)


@helper
def transform_back(plans: Transforms) -> None:
    if plans.stages[0][0]:
        execute(plans.stages[0])
        turn_folds(plans.twiddles, plans.reals)
        execute(plans.stages[1])
        return
    execute(plans.backward)
    width, pitch = plans.dirty
    for line in range(plans.signal.size // pitch if width else 0):
        for i in range(line * pitch + width, (line + 1) * pitch):
            plans.signal[i] = 0


@helper
def adjoint(plans: Transforms, r: Array) -> None:
    clear(plans.signal)
    add_samples(plans, r, 0)
    transform_back(plans)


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
