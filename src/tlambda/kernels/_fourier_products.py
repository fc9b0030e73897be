"""Fourier samples as the routes of `recover` see them."""

from tlambda._types import Array
from tlambda.kernels._address import addressable
from tlambda.kernels._fftw import execute
from tlambda.kernels._fourier_view import Transforms, adjoint, transform_sparse
from tlambda.kernels._jit import kernel
from tlambda.kernels._spectrum import gather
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
