"""x ↦ A·P(A⁺y) for the operator of `MaskedFourier`, a plane at a time. Arrays are complex rows."""

from typing import Any

from tlambda._types import Array
from tlambda.kernels._address import addressable, call
from tlambda.kernels._fftw import Handle, execute
from tlambda.kernels._jit import helper
from tlambda.kernels._vectors import copy, fill


@helper
def _add_unmasked(plane: Array, mask: Array, padded: Array, plan: Handle, total: Array) -> None:
    for row in range(len(plane)):
        copy(plane[row], padded[row])
    execute(plan)
    for row in range(len(plane)):
        for i in range(plane.shape[1]):
            total[row, i] += mask[row, i].conjugate() * padded[row, i]


@helper
def _transform_masked(x: Array, mask: Array, padded: Array, plan: Handle, plane: Array) -> None:
    for row in range(len(plane)):
        for i in range(plane.shape[1]):
            padded[row, i] = mask[row, i] * x[row, i]
    execute(plan)
    for row in range(len(plane)):
        copy(padded[row][: plane.shape[1]], plane[row])


@helper
def _scale(x: Array, factors: Array, out: Array) -> None:
    for i in range(x.size):
        out[i] = factors[i] * x[i]


@addressable
def onto_masked_range(
    y: Array, out: Array, masks: Array, transform: Any, signal: Any, constraint: int
) -> None:
    """`masks` have unit columns, and the two `scales` lead to the signal's units and back.

    `reals` has two rows, of which the first is `x`. The handle `constraint` may be 0.
    """
    (padded, forward, adjoint), (x, reals, scales) = transform, signal
    fill(reals[0], 0.0)
    for k in range(len(masks)):
        _add_unmasked(y[k], masks[k], padded, adjoint, x)
    _scale(reals[0], scales[0], reals[1])
    if constraint:
        call(constraint, (reals[1], reals[0]))
        copy(reals[0], reals[1])
    _scale(reals[1], scales[1], reals[0])
    for k in range(len(masks)):
        _transform_masked(x, masks[k], padded, forward, out[k])
