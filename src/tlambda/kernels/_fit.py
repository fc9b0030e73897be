"""Least squares on a support, by conjugate gradients on G·a = z, where G = A*A and z = A*c.

The products with G come from a stored triangle, or between two calls from the transforms.
`work` holds the residual, the search direction and the product for each row.
"""

from typing import Any

from tlambda._types import Array
from tlambda.kernels._gram import gram_product
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import inner, like, squared_norm

RESIDUAL, DIRECTION, PRODUCT = 0, 1, 2

# A rough fit ends once another step would take less than this share off the misfit.
_ROUGH_GAIN = 0.02


@helper
def _start(z: Array, at: Array, a: Array, count: int, work: Array, now: Any, exact: float) -> None:
    """Given the product G·a."""
    size = slope = explained = 0.0
    for k in range(count):
        target = z[at[k]]
        residual = work[RESIDUAL, k] = work[DIRECTION, k] = target - work[PRODUCT, k]
        size += inner(target, target)
        slope += inner(residual, residual)
        explained += inner(target + residual, a[k])
    now.slope, now.target = slope, exact * exact * size
    now.misfit = now.energy - explained if now.energy > explained else 0.0
    now.fitting = slope > now.target


@helper
def _advance(a: Array, count: int, work: Array, now: Any, exact: float) -> None:
    """Given the product of G and the direction."""
    residual, direction, product = work[RESIDUAL], work[DIRECTION], work[PRODUCT]
    bend = 0.0
    for k in range(count):
        bend += inner(direction[k], product[k])
    if not bend > exact * 1e-2 * squared_norm(direction, count):
        now.fitting = False  # The columns are dependent, and only their null space is left.
        return
    length = like(a, now.slope / bend)
    for k in range(count):
        a[k] += length * direction[k]
        residual[k] -= length * product[k]
    slope = squared_norm(residual, count)
    carry = like(a, slope / now.slope)
    for k in range(count):
        direction[k] = residual[k] + carry * direction[k]
    misfit = now.misfit - length * now.slope
    now.slope, now.misfit = slope, misfit if misfit > 0 else 0.0
    # A misfit near its own rounding error says that the support is right: finish the fit.
    is_rough = now.rough and misfit > 10 * exact * now.energy
    now.fitting = slope > now.target and not (is_rough and length * slope < _ROUGH_GAIN * misfit)


@kernel
def fit_with_gram(
    triangles: Array,
    z: Array,
    indices: Array,
    values: Array,
    counts: Array,
    work: Array,
    state: Array,
    exact: float,
    most_steps: int,
) -> None:
    for row in range(counts.size):
        a, count, own, now = values[row], counts[row], work[row], state[row]
        gram_product(triangles[row], a, count, own[PRODUCT])
        _start(z[row], indices[row], a, count, own, now, exact)
        for _ in range(most_steps):
            if not now.fitting:
                break
            gram_product(triangles[row], own[DIRECTION], count, own[PRODUCT])
            _advance(a, count, own, now, exact)


@kernel
def fit_step(
    products: Array,
    z: Array,
    indices: Array,
    values: Array,
    counts: Array,
    work: Array,
    state: Array,
    exact: float,
    is_first: bool,
    directions: Array,
) -> bool:
    """One step, given A*A times a (first) or times `directions`. Says if any row goes on."""
    going = False
    for row in range(counts.size):
        count, own, now = counts[row], work[row], state[row]
        for k in range(count):
            own[PRODUCT, k] = products[row, k]
        if is_first:
            _start(z[row], indices[row], values[row], count, own, now, exact)
        elif now.fitting:
            _advance(values[row], count, own, now, exact)
        for k in range(count):
            directions[row, k] = own[DIRECTION, k]
        going |= now.fitting
    return going
