"""Passes over an image and its support."""

from tlambda._types import Array
from tlambda.kernels._jit import kernel
from tlambda.kernels._scalars import inner
from tlambda.kernels._select import POSITIVE_PART, kept_value


@kernel
def project_support(x: Array, mask: Array, ranking: int, out: Array) -> None:
    for i in range(x.size):
        value = kept_value(x, None, i, ranking)
        barred = ranking == POSITIVE_PART and value.real < 0
        out[i] = value if mask[i] and not barred else 0


@kernel
def compare_on_support(a: Array, y: Array, gain: float) -> tuple[float, float]:
    """The share of y's power where a is not zero, and ‖a − y‖²/‖y‖². `gain` guards the squares."""
    inside = total = apart = 0.0
    for i in range(y.size):
        entry, difference = gain * y[i], gain * (a[i] - y[i])
        power = inner(entry, entry)
        inside += power if a[i] != 0 else 0.0
        total += power
        apart += inner(difference, difference)
    return (inside / total, apart / total) if total > 0 else (0.0, 0.0)
