"""The dense halves of a T_λ step, for other people's loops."""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import kernel
from tlambda.kernels._scalars import inner, like


@kernel
def tlambda_reflect(x: Array, y: Array, lam: float, out: Array) -> None:
    """Write (1 + λ)y − λx, the argument of the outer operator, to `out`.

    All arrays are one-dimensional, of one length and one dtype. `out` may be `x` or `y`.
    """
    of_y, of_x = like(x, 1.0 + lam), like(x, lam)
    for i in range(x.size):
        out[i] = of_y * y[i] - of_x * x[i]


@kernel
def tlambda_update(x: Array, y: Array, a: Array, lam: float) -> float:
    """Finish a T_λ step in place, x ← a − λ(y − x), and return ‖x⁺ − x‖.

    All arrays are one-dimensional, of one length and one dtype. The norm is summed in double
    precision without rescaling, so it holds for entries between about 1e-150 and 1e150.
    """
    weight, change = like(x, lam), 0.0
    for i in range(x.size):
        new = a[i] - weight * (y[i] - x[i])
        change += inner(new - x[i], new - x[i])
        x[i] = new
    return np.sqrt(change)
