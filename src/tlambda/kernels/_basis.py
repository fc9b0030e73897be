"""An orthonormal basis of the chosen atoms' span, known only by its products with all atoms.

Row k of `Basis.rows` holds first the coefficients of basis vector qₖ on the chosen atoms, by slot,
and then A*qₖ: one recurrence, Cholesky's, serves both parts. Beside it stand each atom's
correlation c with the residual and its squared distance d from the span.
"""

from typing import Any, NamedTuple

import numpy as np

from tlambda._scratch import aligned_zeros
from tlambda._types import Array, DType, real_dtype
from tlambda.kernels._address import call_python
from tlambda.kernels._columns import dot_all
from tlambda.kernels._gram import Spread, spread_row
from tlambda.kernels._jit import helper
from tlambda.kernels._lanes import (
    at_least,
    largest,
    load,
    padded,
    power,
    store,
    total,
    width,
    zeros,
)
from tlambda.kernels._scalars import inner, narrowed
from tlambda.kernels._watch import WATCH, watched

FREE = -1
ERROR = 16  # times the precision's eps: the `Atoms.errors` of an exactly known atom

FIT = np.dtype(
    [
        ("energy", np.float64),  # of the data
        ("misfit", np.float64),
        ("slack", np.float64),  # how wrong that can be
        ("goal", np.float64),  # the misfit that is enough, or −∞
        ("squares", np.float64),  # ‖x‖²
        ("error", np.float64),  # the sum of the basis vectors' squared rounding errors
        ("count", np.int64),
        ("newest", np.int64),  # the slot filled last
        ("proposed", np.int64),  # the atom
        ("random", np.int64),
        ("is_spanned", np.bool_),  # That atom is, by the word of `Rules.confirm`.
        ("is_doubtful", np.bool_),  # Rounding may have decided a choice.
        *WATCH,
    ],
    align=True,
)


class Atoms(NamedTuple):
    """Of about unit norm. Rows of A*A come from the first of the last four that is not empty."""

    energies: Array  # their squared norms; infinite for padding, which then never scores
    errors: Array  # the squared norms of their rounding errors
    table: Array
    columns: Array
    spread: Spread
    fetch: int  # the `id` of a Python function that writes a row to `Basis.source`


class Basis(NamedTuple):
    """One thread's scratch. Lengths are padded to whole lanes."""

    fit: Array
    rows: Array
    c: Array
    d: Array  # infinite for chosen and for barred atoms
    scores: Array
    source: Array  # a row of A*A
    unit: Array  # zeros around a central 1
    y: Array  # the data's coefficients on the basis
    x: Array  # and on the chosen atoms
    errors: Array  # of those atoms
    weights: Array  # three rows of scratch
    at: Array  # the atom in each slot
    first: Array  # the first basis vector that involves it


def new_atoms(dtype: DType, energies: Array, errors: Array | None = None, **source: Any) -> Atoms:
    """An energy of 0 stands for no atom. Without `errors` they are exactly known."""
    held = np.full((2, padded(energies.size)), np.inf, real_dtype(dtype))
    none = np.empty((0, 0), dtype)
    np.copyto(held[0, : energies.size], energies, where=energies > 0)
    held[1, : energies.size] = ERROR * np.finfo(held.dtype).eps / 2 if errors is None else errors
    return Atoms(held[0], held[1], none, none, Spread(none.ravel()), 0)._replace(**source)


def new_basis(slots: int, length: int, dtype: DType) -> Basis:
    """For up to `slots` of `length` atoms."""
    room, real = padded(slots), real_dtype(dtype)
    c, source = aligned_zeros((2, length), dtype)
    d, scores = aligned_zeros((2, max(length, room)), real)
    short = aligned_zeros((8, room), dtype)
    short[1, 0] = 1
    return Basis(
        watched(FIT),
        aligned_zeros((slots, room + length), dtype),
        *(c, d[:length], scores, source),
        *(short[:2].reshape(-1), short[2], short[3], short[4].view(real)[:room], short[5:]),
        *np.zeros((2, slots), np.int64),
    )


@helper
def clear(atoms: Atoms, basis: Basis, z: Array) -> None:
    """Start with no atom, for data whose correlations with them are z."""
    now = basis.fit[0]
    for block in range(0, basis.c.size, width(z)):
        store(basis.c, block, load(z, block))
        store(basis.d, block, load(atoms.energies, block))
    for block in range(0, basis.x.size, width(z)):
        store(basis.x, block, zeros(z))
    for slot in range(basis.at.size):
        basis.at[slot] = FREE
    now.misfit, now.squares, now.error, now.count, now.newest = now.energy, 0.0, 0.0, 0, FREE


@helper
def propose(atoms: Atoms, basis: Basis, j: int) -> tuple[int, float, float, float]:
    """Start the next basis vector from atom j.

    Returns its slot; its squared rounding error, which grows as the atom nears the span; and the
    squared norm and the least entry that x would then have.
    """
    rows, weights, slots, pitch = basis.rows, basis.weights[0], basis.x.size, basis.rows.shape[1]
    count, slot = basis.fit[0].count, 0
    while basis.at[slot] != FREE:
        slot += 1
    scale = narrowed(basis.d, 1) / np.sqrt(basis.d[j])
    for k in range(count):
        weights[k] = rows[k, slots + j].conjugate() * scale
    y = basis.y[count] = basis.c[j] * scale
    basis.fit[0].proposed = j
    errors, sizes, lowest = zeros(basis.d), zeros(basis.d), zeros(rows)
    for block in range(0, slots, width(rows)):
        old = zeros(rows)
        for k in range(count):
            old += load(rows, k * pitch + block) * weights[k]
        new = load(basis.unit, slots - slot + block) * scale - old
        store(rows, count * pitch + block, new)
        x = load(basis.x, block) + new * y
        errors += power(old) * load(basis.errors, block)
        sizes, lowest = sizes + power(x), at_least(0 - x, lowest)
    return slot, total(errors) + scale * scale * atoms.errors[j], total(sizes), -largest(lowest)


@helper
def _write_source(atoms: Atoms, j: int, source: Array) -> None:
    if atoms.columns.shape[0] > 0:
        dot_all(atoms.columns, atoms.columns[j], source)
    elif atoms.spread.psf.size > 0:
        spread_row(atoms.spread, j, source)
    else:
        call_python(atoms.fetch, j, j)


@helper
def accept(atoms: Atoms, basis: Basis, slot: int) -> None:
    """Finish what `propose` started."""
    rows, weights, slots, pitch = basis.rows, basis.weights[0], basis.x.size, basis.rows.shape[1]
    now, table = basis.fit[0], atoms.table
    j, count = now.proposed, now.count
    scale, y = narrowed(basis.d, 1) / np.sqrt(basis.d[j]), basis.y[count]
    source = table[j] if table.shape[0] > 0 else basis.source
    if table.shape[0] == 0:
        _write_source(atoms, j, source)
    for block in range(0, slots, width(rows)):
        store(basis.x, block, load(basis.x, block) + load(rows, count * pitch + block) * y)
    for block in range(0, basis.c.size, width(rows)):
        new = load(source, block) * scale
        for k in range(count):
            new -= load(rows, k * pitch + slots + block) * weights[k]
        store(rows, count * pitch + slots + block, new)
        store(basis.c, block, load(basis.c, block) - new * y)
        store(basis.d, block, load(basis.d, block) - power(new))
    basis.at[slot], basis.first[slot], basis.errors[slot] = j, count, atoms.errors[j]
    basis.d[j], now.count, now.misfit = np.inf, count + 1, now.misfit - inner(y, y)


@helper
def remove(basis: Basis, slot: int) -> None:
    """Rotate the basis until only its last vector involves this slot, and drop that vector."""
    rows, slots, pitch, first = basis.rows, basis.x.size, basis.rows.shape[1], basis.first[slot]
    old, new, now = basis.weights[0], basis.weights[1], basis.fit[0]
    entry: Any = rows[first, slot]
    y: Any = basis.y[first]
    count, energy = now.count, inner(entry, entry)
    for k in range(first + 1, count):
        energy += inner(rows[k, slot], rows[k, slot])
        length = np.sqrt(energy)
        old[k], new[k] = entry * (1 / length), rows[k, slot] * (1 / length)
        basis.y[k - 1] = new[k].conjugate() * y - old[k].conjugate() * basis.y[k]
        y, entry = old[k] * y + new[k] * basis.y[k], narrowed(rows, length)
    for block in range(0, pitch, width(rows)):
        carried = load(rows, first * pitch + block)
        for k in range(first + 1, count):
            following = load(rows, k * pitch + block)
            store(rows, (k - 1) * pitch + block, carried * new[k] - following * old[k])
            carried = carried * old[k].conjugate() + following * new[k].conjugate()
        if block < slots:
            store(basis.x, block, load(basis.x, block) - carried * y)
        else:
            store(basis.c, block - slots, load(basis.c, block - slots) + carried * y)
            store(basis.d, block - slots, load(basis.d, block - slots) + power(carried))
    for k in range(count):
        rows[k, slot] = 0
    for other in range(basis.at.size):
        basis.first[other] -= basis.first[other] > first
    basis.d[basis.at[slot]], basis.at[slot], basis.x[slot] = 1 / energy, FREE, 0
    now.count, now.misfit = count - 1, now.misfit + inner(y, y)


@helper
def cheapest(basis: Basis) -> tuple[int, float]:
    """The slot whose removal adds least to the misfit, and how much that is."""
    rows, costs, found, least = basis.rows, basis.scores, FREE, np.inf
    for block in range(0, basis.x.size, width(rows)):
        spread = zeros(costs)
        for k in range(basis.fit[0].count):
            spread += power(load(rows, k * rows.shape[1] + block))
        store(costs, block, power(load(basis.x, block)) / (spread + 1e-30))
    for slot in range(basis.at.size):
        if basis.at[slot] != FREE and not costs[slot] >= least:
            found, least = slot, np.float64(costs[slot])
    return found, least


@helper
def list_atoms(basis: Basis, out: Array) -> int:
    """In the order of their slots. Returns how many there are."""
    count = 0
    for slot in range(basis.at.size):
        if basis.at[slot] != FREE:
            out[count] = basis.at[slot]
            count += 1
    return count
