"""A step between a sparse set and an affine one, {x : Ax = c} with orthonormal rows.

The inner projection is y = x − A*ρ, where ρ = Ax − c is carried along in measurement space. The
iterate is a + A*q, with a sparse and q the `tail`, unless it is stored as a dense array.
"""

from typing import Any, NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._address import addressable, call
from tlambda.kernels._c_calls import call_c
from tlambda.kernels._columns import combine_columns
from tlambda.kernels._jit import helper
from tlambda.kernels._loop import ANGLE
from tlambda.kernels._scalars import inner, like, squared_norm
from tlambda.kernels._select import kept_value, select, select_again
from tlambda.kernels._vectors import copy, fill

# How the iterate is stored: not at all; until the next step is done; or for good.
SPARSE, DENSE_ONCE, DENSE = range(3)


class Iterate(NamedTuple):
    """The samples are reals, and everything is in units of `scale`."""

    storage: Array  # of one entry
    dense: Array
    c: Array
    misfit: Array
    tail: Array
    work: Array
    scale: float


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
def _advance_dense(
    runs: Array, x: Array, reflected: Array, at: Array, values: Array, spare: Array
) -> None:
    """x ← c₃a + c₄y + c₅x, where y is known by the reflected point and a by its non-zeros."""
    run, change, size = runs[0], 0.0, 0.0
    of_reflected = like(x, run.c4 / run.c1)
    of_a, of_x = like(x, run.c3), like(x, run.c5 - run.c2 * run.c4 / run.c1)
    # The support is settled first and hidden, so that the dense pass has no branch.
    for k in range(at.size):
        i = at[k]
        spare[k] = of_a * values[k] + of_reflected * reflected[i] + of_x * x[i]
        change += inner(spare[k] - x[i], spare[k] - x[i])
        x[i] = reflected[i] = 0
    for i in range(x.size):
        new = of_reflected * reflected[i] + of_x * x[i]
        change += inner(new - x[i], new - x[i])
        size += inner(new, new)
        x[i] = new
    for k in range(at.size):
        x[at[k]] = spare[k]
    run.change, run.size = change, size + squared_norm(spare, at.size)


@helper
def _add_stored(iterate: Iterate, selection: Selection, pull: Array) -> None:
    """Add the stored part of x."""
    indices, values, dense = selection.indices, selection.values, iterate.dense
    if iterate.storage[0] == SPARSE:
        for k in range(selection.counts[0]):
            pull[indices[k]] += values[k]
    else:
        for i in range(pull.size):
            pull[i] += dense[i]


@helper
def write_pull(weight: float, iterate: Iterate, first: int, count: int) -> None:
    """To `work`, these samples of what the stored part of x lacks to x − weight·A*ρ."""
    work, misfit, tail = iterate.work, iterate.misfit[first:], iterate.tail[first:]
    of_misfit, of_tail = like(work, weight), like(work, iterate.storage[0] == SPARSE)
    for i in range(count):
        work[i] = of_tail * tail[i] - of_misfit * misfit[i]


@helper
def select_next(runs: Array, pull: Array, iterate: Iterate, selection: Selection) -> None:
    """Make the next a. Starts the sums of squares in `runs`, which `finish` turns into norms."""
    run, (indices, values, counts, ranking, memory, found, keys, fresh) = runs[0], selection
    _add_stored(iterate, selection, pull)
    count = select_again(pull, values.size, ranking, memory, found, keys)
    for k in range(count):
        fresh[k] = kept_value(pull, found[k], ranking)
    run.change = sparse_distance(found, fresh, count, indices, values, counts[0])
    run.size, counts[0] = squared_norm(fresh, count), count
    for k in range(count):
        indices[k], values[k] = found[k], fresh[k]
    if iterate.storage[0] != SPARSE:
        _advance_dense(runs, iterate.dense, pull, indices[:count], values, fresh)
    run.normal = run.cosine = 0.0


@helper
def track_measurements(runs: Array, iterate: Iterate, first: int, count: int) -> None:
    """Given these samples of Aa⁺ in `work`, advance ρ and q, and add what they do to the sums."""
    run, image, c = runs[0], iterate.work, iterate.c[first:]
    misfit, tail = iterate.misfit[first:], iterate.tail[first:]
    normal = product = change = size = 0.0
    for i in range(count if run.measures == ANGLE else 0):
        normal += inner(misfit[i], misfit[i])
        product += inner(misfit[i], image[i] - c[i])
    run.normal += normal
    run.cosine += product
    of_image, to_tail, of_misfit = like(c, run.c3), like(c, -run.c4), like(c, run.c5)
    for i in range(count):
        new_tail = to_tail * misfit[i]
        new_misfit = of_image * (image[i] - c[i]) + of_misfit * misfit[i]
        tail_step, misfit_step = new_tail - tail[i], new_misfit - misfit[i]
        tail[i], misfit[i] = new_tail, new_misfit
        change += inner(tail_step, misfit_step + misfit_step - tail_step)
        size += inner(new_tail, image[i] + image[i] + new_tail)
    if iterate.storage[0] == SPARSE:
        run.change += change
        run.size += size


@helper
def finish(runs: Array, iterate: Iterate, selection: Selection) -> None:
    run, scale = runs[0], iterate.scale
    # As x⁺ − x = c₃(a − y) + (c₅ − 1)(x − y). Terms that cancel can leave a tiny negative sum.
    back = run.c5 - 1
    apart = np.sqrt(abs(run.change - back * (2 * run.c3 * run.cosine + back * run.normal))) / run.c3
    normal = np.sqrt(run.normal)
    run.cosine = run.cosine / (normal * apart) if normal * apart > 0 else 0.0
    run.normal, run.apart = scale * normal, scale * apart
    run.change, run.size = scale * np.sqrt(abs(run.change)), scale * np.sqrt(abs(run.size))
    run.answer_size = scale * np.sqrt(squared_norm(selection.values, selection.counts[0]))
    if iterate.storage[0] == DENSE_ONCE:
        iterate.storage[0] = SPARSE


@addressable
def matrix_step(
    runs: Array, iterate: Iterate, selection: Selection, buffers: tuple[Array, ...], adjoint: Any
) -> None:
    """`image` is `work` in the signal's dtype, and the call `adjoint` writes A*·image to `pull`."""
    (pull, image, columns), count = buffers, iterate.c.size
    first = count - count  # Not a literal, for which Numba would compile the helpers anew.
    write_pull(runs[0].c1, iterate, first, count)
    call_c(adjoint)
    select_next(runs, pull, iterate, selection)
    combine_columns(columns, selection.indices, selection.values, selection.counts[0], image)
    track_measurements(runs, iterate, first, count)
    finish(runs, iterate, selection)


@addressable
def sparse_gap(runs: Array, iterate: Iterate, selection: Selection, y: Array, adjoint: int) -> None:
    """`adjoint` is the handle of what writes A*·work to `y`."""
    write_pull(np.float64(1), iterate, iterate.c.size - iterate.c.size, iterate.c.size)
    call(adjoint, (runs,))
    _add_stored(iterate, selection, y)
    _, values, _, ranking, _, found, keys, _ = selection
    count, _ = select(y, values.size, ranking, 0.0, found, keys)
    for k in range(count):
        y[found[k]] -= kept_value(y, found[k], ranking)
    runs[0].gap = iterate.scale * np.sqrt(squared_norm(y, y.size))


@addressable
def matrix_adjoint(runs: Array, adjoint: Any) -> None:
    call_c(adjoint)


@addressable
def keep_sparse(runs: Array, iterate: Iterate, now: Any, kept: Any, tail: Array) -> None:
    """Keep a, and the tail of its projection, c − Aa. After a T_λ step, that is q − ρ."""
    for part in range(len(now)):
        copy(now[part], kept[part])
    for i in range(tail.size):
        tail[i] = iterate.tail[i] - iterate.misfit[i]


@addressable
def go_back_sparse(runs: Array, iterate: Iterate, now: Any, kept: Any, tail: Array) -> None:
    """x ← the projection of the kept a. `now` and `kept` are its arrays, as bytes."""
    for part in range(len(now)):
        copy(kept[part], now[part])
    copy(tail, iterate.tail)
    fill(iterate.misfit, 0.0)
