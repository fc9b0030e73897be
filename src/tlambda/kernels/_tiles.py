"""Moving a sparse vector into one tile of its spectrum's transform, and back out of it."""

from tlambda._types import Array
from tlambda.kernels._jit import kernel
from tlambda.kernels._scalars import like, part_for


@kernel
def spread(
    vector: Array, places: Array, coarse: Array, fine: Array, phases: Array, tile: Array
) -> None:
    """Sum vector[k]·phases[k] into tile[i], where places[k] = (i, h, l).

    The phase is coarse[h]·fine[l]: one table of them all would be as long as a 1-D signal.
    """
    for i in range(tile.size):
        tile[i] = 0
    for k in range(phases.size):
        phase = phases[k] = coarse[places[k, 1]] * fine[places[k, 2]]
        tile[places[k, 0]] += vector[k] * phase


@kernel
def keep_measured(reals: Array, measured: Array) -> None:
    for i in range(reals.size):
        reals[i] *= like(reals, measured[i])


@kernel
def gather(tile: Array, places: Array, phases: Array, weight: float, out: Array) -> None:
    """Add `weight` times the adjoint of `spread` to `out`."""
    for k in range(phases.size):
        out[k] += like(out, weight) * part_for(out, tile[places[k, 0]] * phases[k].conjugate())
