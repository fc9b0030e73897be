"""Plain T_λ near λ = 1, where it roams instead of settling on a wrong support.

For orthonormal rows the iterate is x = a + A*q. With r = c − Aa, a step is
a⁺ = top_s(a + A*((1 + λ)r − λq)) and q⁺ = λ(q − r).
"""

from tlambda._types import Array
from tlambda.kernels._answers import Rows
from tlambda.kernels._fit import SLOPE, Slots
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._select import select
from tlambda.kernels._views import View, correlate, subtract
from tlambda.kernels._watch import is_stopped


@helper
def _step(
    view: View, slots: Slots, rows: Rows, row: int, q: Array, lam: float, s: int, ranking: int
) -> None:
    at, a, count, r, v = (
        rows.indices[row],
        rows.values[row],
        rows.counts[row],
        slots.samples[0],
        view.gradient,
    )
    subtract(view, at, a, count, s < 0, rows.c[row], r)
    for i in range(r.size):
        r[i], q[i] = (1 + lam) * r[i] - lam * q[i], lam * (q[i] - r[i])
    correlate(view, r, s < 0, s >= 0, at, 0 * count, slots.vectors[SLOPE])
    for k in range(count):
        v[at[k]] += a[k]
    rows.counts[row] = select(v, None, s, ranking, 0.0, slots.found, slots.keys)[0]
    for k in range(rows.counts[row]):
        at[k], a[k] = slots.found[k], v[slots.found[k]]


@kernel
def roam(
    view: View,
    slots: Slots,
    rows: Rows,
    tails: Array,
    lam: float,
    shares: Array,
    ranking: int,
    watch: Array,
) -> None:
    """Take a step for each of `shares`, with that share of the row's limit as s."""
    for row in range(rows.counts.size):
        for share in shares:
            if is_stopped(watch, 2 * view.work):
                return
            _step(
                view,
                slots,
                rows,
                row,
                tails[row],
                lam,
                max(1, round(share * rows.limits[row])),
                ranking,
            )
