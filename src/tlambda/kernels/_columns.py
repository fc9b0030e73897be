"""Products of a dense matrix, stored one column a row, with sparse vectors."""

from tlambda._types import Array
from tlambda.kernels._jit import kernel


@kernel
def mix_columns(
    columns: Array, indices: Array, values: Array, counts: Array, base: Array | None, out: Array
) -> None:
    """out[row] = base[row] + Σₖ values[row, k]·columns[indices[row, k]]."""
    for row in range(counts.size):
        total, chosen, weight = out[row], indices[row], values[row]
        for i in range(total.size):
            total[i] = 0 if base is None else base[row, i]
        # Four columns a pass: the loop is bound by its loads and stores of the total.
        grouped = counts[row] - counts[row] % 4
        for k in range(0, grouped, 4):
            p, q = columns[chosen[k]], columns[chosen[k + 1]]
            r, t = columns[chosen[k + 2]], columns[chosen[k + 3]]
            wp, wq, wr, wt = weight[k], weight[k + 1], weight[k + 2], weight[k + 3]
            for i in range(total.size):
                total[i] += wp * p[i] + wq * q[i] + wr * r[i] + wt * t[i]
        for k in range(grouped, counts[row]):
            p, wp = columns[chosen[k]], weight[k]
            for i in range(total.size):
                total[i] += wp * p[i]
