"""The whole step between a sparse set and Fourier samples in one call; see `_affine_step`."""

from tlambda._types import Array
from tlambda.kernels._affine_step import Selection, reselect, reselect_dense, track
from tlambda.kernels._fourier_view import Transforms, transform_back, transform_sparse
from tlambda.kernels._jit import kernel
from tlambda.kernels._scalars import like, scaled
from tlambda.kernels._spectrum import add_sample, clear, sample


@kernel
def fourier_step(
    plans: Transforms,
    dense: Array | None,
    selection: Selection,
    samples: tuple[Array, Array, Array],
    coefficients: tuple[float, ...],
) -> tuple[float, float]:
    """Returns ‖Δx‖² and ‖x⁺‖²."""
    (c, misfit, tail), (c1, _, c3, c4, c5) = samples, coefficients
    of_tail, of_misfit = like(c, 1.0 if dense is None else 0.0), like(c, -c1)
    clear(plans.signal)
    for k in range(c.size):
        pull = scaled(tail[k], of_tail) + scaled(misfit[k], of_misfit)
        add_sample(plans.spectrum, plans.taps, plans.write, k, pull)
    transform_back(plans)
    if dense is None:
        change, size = reselect(plans.signal, selection)
    else:
        change, size = reselect_dense(dense, plans.signal, selection, c3, c4 / c1, c4 + c5)
    is_folded = transform_sparse(plans, selection.indices, selection.values, selection.counts[0])
    taps, weights = (
        plans.folded_taps if is_folded else plans.taps,
        (like(c, c3), like(c, -c4), like(c, c5)),
    )
    for k in range(c.size):
        more = track(sample(plans.spectrum, taps, plans.read, k), c, misfit, tail, k, weights)
        if dense is None:
            change, size = change + more[0], size + more[1]
    return change, size
