"""The whole step between a sparse set and Fourier samples in one call; see `_affine_step`."""

from tlambda._types import Array
from tlambda.kernels._affine_step import Selection, reselect, reselect_dense, track_measurements
from tlambda.kernels._fourier_view import Transforms, add_samples, transform_back, transform_sparse
from tlambda.kernels._jit import kernel
from tlambda.kernels._spectrum import clear, gather
from tlambda.kernels._update import combine

_BLOCK = 512  # samples at a time, so that their scratch stays in the fastest cache


@kernel
def fourier_step(
    plans: Transforms,
    dense: Array | None,
    selection: Selection,
    samples: tuple[Array, ...],
    coefficients: tuple[float, ...],
) -> tuple[float, float]:
    """Returns ‖Δx‖² and ‖x⁺‖². The samples are reals."""
    (work, c, misfit, tail), (c1, _, c3, c4, c5) = samples, coefficients
    clear(plans.signal)
    for first in range(0, len(plans.taps), _BLOCK):
        part = slice(2 * first, 2 * (first + _BLOCK))
        combine(tail[part], misfit[part], -c1, 1.0 if dense is None else 0.0, work)
        add_samples(plans, work[: tail[part].size], first)
    transform_back(plans)
    if dense is None:
        change, size = reselect(plans.signal, selection)
    else:
        change, size = reselect_dense(dense, plans.signal, selection, c3, c4 / c1, c4 + c5)
    is_folded = transform_sparse(plans, selection.indices, selection.values, selection.counts[0])
    taps = plans.folded_taps if is_folded else plans.taps
    for first in range(0, len(taps), _BLOCK):
        part = slice(2 * first, 2 * (first + _BLOCK))
        gather(plans.spectrum, taps[first : first + _BLOCK], plans.read, work)
        more = track_measurements(work, c[part], misfit[part], tail[part], c3, c4, c5)
        if dense is None:
            change, size = change + more[0], size + more[1]
    return change, size
