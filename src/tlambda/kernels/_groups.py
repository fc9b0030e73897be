"""Sets that act on groups of entries. Group g is at ``starts[g] + offsets``, in a flat point."""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._address import addressable, call
from tlambda.kernels._scalars import inner
from tlambda.kernels._select import POSITIVE_PART, kept_value, select_again
from tlambda.kernels._vectors import fill, gain_for, peak


@addressable
def onto_one_hot(x: Array, out: Array, starts: Array, offsets: Array) -> None:
    """For reals."""
    fill(out, 0.0)
    for start in starts:
        best, largest, total = start, x[start], 0.0
        for offset in offsets:
            entry = x[start + offset]
            best, largest = (start + offset, entry) if entry > largest else (best, largest)
            total += entry
        out[best] = 1 if total == total else np.nan


@addressable
def onto_simplex(
    x: Array, out: Array, starts: Array, offsets: Array, total: float, group: Array
) -> None:
    """For reals: out = (x − level)₊, with the level found by Michelot's method, without a sort."""
    fill(out, 0.0)
    for start in starts:
        largest = np.float64(x[start])
        for k in range(group.size):
            group[k] = x[start + offsets[k]]
            largest = group[k] if group[k] > largest else largest
        for k in range(group.size):
            group[k] -= largest  # or a huge entry would swallow the total
        level, active = -total, group.size + 1
        while True:
            above, count = 0.0, 0
            for k in range(group.size):
                above += 0.0 if group[k] < level else group[k]
                count += not group[k] < level
            if count >= active:
                break
            level, active = (above - total) / count, count
        for k in range(group.size):
            out[start + offsets[k]] = 0.0 if group[k] < level else group[k] - level


@addressable
def onto_sparse(
    x: Array, out: Array, s: int, ranking: int, memory: Array, found: Array, keys: Array
) -> None:
    count = select_again(x, s, ranking, memory, found, keys)
    fill(out, 0.0)
    for k in range(count):
        kept = np.uint64(found[k])
        out[kept] = kept_value(x, kept, ranking)


@addressable
def onto_sparse_groups(
    x: Array, out: Array, starts: Array, offsets: Array, ranking: int, powers: Array, select: int
) -> None:
    """`select` is the handle of what keeps the largest of the first row of `powers`."""
    for i in range(x.size):
        value = kept_value(x, i, ranking)
        out[i] = 0 if ranking == POSITIVE_PART and value.real < 0 else value
    gain = gain_for(peak(out))
    for g in range(starts.size):
        power = 0.0
        for offset in offsets:
            entry = gain * out[starts[g] + offset]
            power += inner(entry, entry)
        powers[0, g] = power
    call(select, (powers[0], powers[1]))
    for g in range(starts.size):
        for k in range(offsets.size if powers[1, g] == 0 else 0):
            out[starts[g] + offsets[k]] = 0
