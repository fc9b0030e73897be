"""The dense halves of a step: a = T₁(c₁y + c₂x), then x⁺ = c₃a + c₄y + c₅x."""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import kernel
from tlambda.kernels._scalars import inner, like


@kernel
def combine(x: Array, y: Array, c1: float, c2: float, out: Array) -> None:
    """out = c₁y + c₂x."""
    of_y, of_x = like(x, c1), like(x, c2)
    for i in range(x.size):
        out[i] = of_y * y[i] + of_x * x[i]


@kernel
def advance(
    x: Array, y: Array, a: Array, c3: float, c4: float, c5: float, gain: float
) -> tuple[float, float]:
    """x ← c₃a + c₄y + c₅x. Returns ‖x⁺ − x‖ and ‖x⁺‖, summing squares of entries times `gain`."""
    of_a, of_y, of_x = like(x, c3), like(x, c4), like(x, c5)
    change = size = 0.0
    for i in range(x.size):
        new = of_a * a[i] + of_y * y[i] + of_x * x[i]
        step, entry = gain * (new - x[i]), gain * new
        change += inner(step, step)
        size += inner(entry, entry)
        x[i] = new
    return np.sqrt(change) / gain, np.sqrt(size) / gain


@kernel
def tlambda_reflect(x: Array, y: Array, lam: float, out: Array) -> None:
    """Write (1 + λ)y − λx, the argument of the outer operator, to `out`.

    All arrays are one-dimensional, of one length and one dtype. `out` may be `x` or `y`.
    """
    combine(x, y, 1.0 + lam, -1.0 * lam, out)


@kernel
def tlambda_update(x: Array, y: Array, a: Array, lam: float) -> float:
    """Finish a T_λ step in place, x ← a − λ(y − x), and return ‖x⁺ − x‖.

    All arrays are one-dimensional, of one length and one dtype. The norm is summed in double
    precision without rescaling, so it holds for entries between about 1e-150 and 1e150.
    """
    return advance(x, y, a, 1.0, -1.0 * lam, 1.0 * lam, 1.0)[0]
