"""A step between a sparse set and an affine one, {x : Ax = c} with orthonormal rows.

The inner projection is y = x − A*ρ, where ρ = Ax − c is carried along in measurement space.
Measurement vectors arrive viewed as reals.
"""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import inner, like, squared_norm
from tlambda.kernels._select import kept_value, select, select_again


@helper
def sparse_distance(
    indices: Array, values: Array, count: int, others: Array, other_values: Array, other_count: int
) -> float:
    """The squared distance between two sparse vectors with ascending indices."""
    total = 0.0
    j = 0
    for i in range(count):
        while j < other_count and others[j] < indices[i]:
            total += inner(other_values[j], other_values[j])
            j += 1
        difference = values[i]
        if j < other_count and others[j] == indices[i]:
            difference -= other_values[j]
            j += 1
        total += inner(difference, difference)
    for rest in range(j, other_count):
        total += inner(other_values[rest], other_values[rest])
    return total


@kernel
def reselect(
    v: Array,
    indices: Array,
    values: Array,
    counts: Array,
    ranking: int,
    memory: Array,
    found: Array,
    keys: Array,
    fresh: Array,
) -> tuple[float, float]:
    """a ← top_s(a + v) for the sparse a. Returns ‖Δa‖² and ‖a⁺‖²."""
    old = counts[0]
    for k in range(old):
        v[indices[k]] += values[k]
    count = select_again(v, None, values.size, ranking, memory, found, keys)
    for k in range(count):
        fresh[k] = kept_value(v, None, found[k], ranking)
    change = sparse_distance(found, fresh, count, indices, values, old)
    for k in range(count):
        indices[k] = found[k]
        values[k] = fresh[k]
    counts[0] = count
    return change, squared_norm(values, count)


@kernel
def reselect_dense(
    x: Array,
    pull: Array,
    indices: Array,
    values: Array,
    counts: Array,
    ranking: int,
    memory: Array,
    found: Array,
    keys: Array,
    fresh: Array,
    c3: float,
    of_pull: float,
    decay: float,
) -> tuple[float, float]:
    """a ← top_s(x + pull), x ← c₃a + of_pull·pull + decay·x. Returns ‖Δx‖² and ‖x⁺‖²."""
    count = select_again(pull, x, values.size, ranking, memory, found, keys)
    p, d = like(x, of_pull), like(x, decay)
    change = size = 0.0
    # The support is settled first and hidden, so that the dense pass has no branch.
    for k in range(count):
        i = indices[k] = found[k]
        values[k] = kept_value(pull, x, i, ranking)
        fresh[k] = like(x, c3) * values[k] + p * pull[i] + d * x[i]
        change += inner(fresh[k] - x[i], fresh[k] - x[i])
        x[i] = pull[i] = 0
    for i in range(x.size):
        new = p * pull[i] + d * x[i]
        change += inner(new - x[i], new - x[i])
        size += inner(new, new)
        x[i] = new
    for k in range(count):
        x[indices[k]] = fresh[k]
    counts[0] = count
    return change, size + squared_norm(fresh, count)


@kernel
def track_measurements(
    image: Array, c: Array, misfit: Array, tail: Array, c3: float, c4: float, c5: float
) -> tuple[float, float]:
    """Given image = Aa⁺, advance ρ (`misfit`) and q (`tail`).

    For an iterate x = a + A*q, returns what ‖Δx‖² adds to ‖Δa‖², and ‖x⁺‖² to ‖a⁺‖².
    """
    of_image, of_tail, of_misfit = like(c, c3), like(c, -c4), like(c, c5)
    change = size = 0.0
    for i in range(c.size):
        new_tail = of_tail * misfit[i]
        new_misfit = of_image * (image[i] - c[i]) + of_misfit * misfit[i]
        tail_step, misfit_step = new_tail - tail[i], new_misfit - misfit[i]
        change += np.float64(tail_step) * np.float64(misfit_step + misfit_step - tail_step)
        size += np.float64(new_tail) * np.float64(image[i] + image[i] + new_tail)
        tail[i], misfit[i] = new_tail, new_misfit
    return change, size


@kernel
def distance_to_sparse(y: Array, s: int, ranking: int, found: Array, keys: Array) -> float:
    """‖top_s(y) − y‖, destroying `y`."""
    count, _ = select(y, None, s, ranking, 0.0, found, keys)
    for k in range(count):
        y[found[k]] -= kept_value(y, None, found[k], ranking)
    return np.sqrt(squared_norm(y, y.size))
