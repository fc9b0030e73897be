"""A step between a sparse set and an affine one, {x : Ax = c} with orthonormal rows.

The inner projection is y = x − A*ρ, where ρ = Ax − c is carried along in measurement space.
"""

from typing import NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import inner, like, squared_norm
from tlambda.kernels._select import kept_value, select, select_again


class Selection(NamedTuple):
    """The sparse a, and what it takes to select the next."""

    indices: Array
    values: Array
    counts: Array
    ranking: int
    memory: Array
    found: Array
    keys: Array
    fresh: Array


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


@helper
def reselect(v: Array, selection: Selection) -> tuple[float, float]:
    """a ← top_s(a + v) for the sparse a. Returns ‖Δa‖² and ‖a⁺‖²."""
    indices, values, counts, ranking, memory, found, keys, fresh = selection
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


@helper
def reselect_dense(
    x: Array, pull: Array, selection: Selection, c3: float, of_pull: float, decay: float
) -> tuple[float, float]:
    """a ← top_s(x + pull), x ← c₃a + of_pull·pull + decay·x. Returns ‖Δx‖² and ‖x⁺‖²."""
    indices, values, counts, ranking, memory, found, keys, fresh = selection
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
def select_next(
    dense: Array | None, pull: Array, selection: Selection, coefficients: tuple[float, ...]
) -> tuple[float, float]:
    c1, _, c3, c4, c5 = coefficients
    if dense is None:
        return reselect(pull, selection)
    return reselect_dense(dense, pull, selection, c3, c4 / c1, c4 + c5)


@kernel
def track_measurements(
    image: Array, c: Array, misfit: Array, tail: Array, c3: float, c4: float, c5: float
) -> tuple[float, float]:
    """Given Aa⁺, advance ρ (`misfit`) and q (`tail`); all as reals.

    For an iterate x = a + A*q, returns what that adds to ‖Δa‖² for ‖Δx‖², and to ‖a⁺‖² for ‖x⁺‖².
    """
    of_image, to_tail, of_misfit, change, size = like(c, c3), like(c, -c4), like(c, c5), 0.0, 0.0
    for i in range(c.size):
        new_tail = to_tail * misfit[i]
        new_misfit = of_image * (image[i] - c[i]) + of_misfit * misfit[i]
        tail_step, misfit_step = new_tail - tail[i], new_misfit - misfit[i]
        tail[i], misfit[i] = new_tail, new_misfit
        change += inner(tail_step, misfit_step + misfit_step - tail_step)
        size += inner(new_tail, image[i] + image[i] + new_tail)
    return change, size


@kernel
def distance_to_sparse(y: Array, s: int, ranking: int, found: Array, keys: Array) -> float:
    """‖top_s(y) − y‖, destroying `y`."""
    count, _ = select(y, None, s, ranking, 0.0, found, keys)
    for k in range(count):
        y[found[k]] -= kept_value(y, None, found[k], ranking)
    return np.sqrt(squared_norm(y, y.size))
