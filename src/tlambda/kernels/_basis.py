"""An orthonormal basis of the chosen atoms' span, known only by its products with all atoms.

Atoms have unit norm. Row k of `Basis.rows` holds first the coefficients of basis vector qₖ on
the chosen atoms, by slot, and then A*qₖ: one recurrence, Cholesky's, serves both parts. Beside it
stand each atom's correlation c with the residual and its squared distance d from the span.
"""

from typing import Any, NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._columns import dot_all
from tlambda.kernels._jit import helper
from tlambda.kernels._lanes import largest, load, power, store, total, width, zeros
from tlambda.kernels._scalars import inner, narrowed

FREE = -1


class Atoms(NamedTuple):
    """Where rows of A*A come from: the first of these three that is not empty."""

    table: Array
    columns: Array
    psf: Array
    geometry: tuple[int, int, int]  # of the point-spread function: height, width and pitch
    distances: Array  # 1 for an atom and infinity for padding, which then never scores
    wide: Array  # the columns of a matrix in double precision


class Basis(NamedTuple):
    """One thread's scratch. Lengths are padded to whole lanes."""

    rows: Array
    c: Array
    d: Array  # infinite for chosen atoms
    scores: Array
    source: Array  # a row of A*A
    unit: Array  # zeros around a central 1
    y: Array  # the data's coefficients on the basis
    x: Array  # and on the chosen atoms
    weights: Array  # three rows of scratch
    at: Array  # the atom in each slot
    first: Array  # the first basis vector that involves it


@helper
def _gram_row(atoms: Atoms, j: int, out: Array) -> None:
    if atoms.columns.shape[0] > 0:
        dot_all(atoms.columns, atoms.columns[j], out)
        return
    height, length, pitch = atoms.geometry
    lines, column, row = atoms.psf.size // pitch, j % pitch, j // pitch % height
    for line in range(lines):
        shifted = line - j // pitch + (height if line % height < row else 0)
        source, target = atoms.psf[shifted % lines * pitch :], out[line * pitch :]
        for i in range(column):
            target[i] = source[np.uint64(length - column + i)]
        for i in range(length - column):
            target[np.uint64(column + i)] = source[i]


@helper
def propose(basis: Basis, count: int, j: int) -> tuple[int, float, float, float]:
    """Start the next basis vector from atom j.

    Returns its slot; the squared norm of its coefficients, which tells how near the span it is;
    and the squared norm and the least entry that x would then have.
    """
    rows, weights, slots, pitch = basis.rows, basis.weights[0], basis.x.size, basis.rows.shape[1]
    slot = 0
    while basis.at[slot] != FREE:
        slot += 1
    scale = narrowed(basis.d, 1) / np.sqrt(basis.d[j])
    for k in range(count):
        weights[k] = rows[k, slots + j].conjugate() * scale
    y = basis.y[count] = basis.c[j] * scale
    spread = size = least = 0.0
    for block in range(0, slots, width(rows)):
        new = load(basis.unit, slots - slot + block) * scale
        for k in range(count):
            new -= load(rows, k * pitch + block) * weights[k]
        store(rows, count * pitch + block, new)
        x = load(basis.x, block) + new * y
        spread, size = spread + total(power(new)), size + total(power(x))
        least = min(least, -largest(0 - x))
    return slot, spread, size, least


@helper
def accept(atoms: Atoms, basis: Basis, count: int, j: int, slot: int) -> float:
    """Finish what `propose` started. Returns what that takes off the misfit."""
    rows, weights, slots, pitch = basis.rows, basis.weights[0], basis.x.size, basis.rows.shape[1]
    scale, y = narrowed(basis.d, 1) / np.sqrt(basis.d[j]), basis.y[count]
    source = atoms.table[j] if atoms.table.shape[0] > 0 else basis.source
    if atoms.table.shape[0] == 0:
        _gram_row(atoms, j, source)
    basis.at[slot], basis.first[slot], basis.d[j] = j, count, np.inf
    for block in range(0, slots, width(rows)):
        store(basis.x, block, load(basis.x, block) + load(rows, count * pitch + block) * y)
    for block in range(0, basis.c.size, width(rows)):
        new = load(source, block) * scale
        for k in range(count):
            new -= load(rows, k * pitch + slots + block) * weights[k]
        store(rows, count * pitch + slots + block, new)
        store(basis.c, block, load(basis.c, block) - new * y)
        store(basis.d, block, load(basis.d, block) - power(new))
    return inner(y, y)


@helper
def remove(basis: Basis, count: int, slot: int) -> float:
    """Rotate the basis until only its last vector involves this slot, and drop that vector.

    Returns what that adds to the misfit.
    """
    rows, slots, pitch, first = basis.rows, basis.x.size, basis.rows.shape[1], basis.first[slot]
    old, new = basis.weights[0], basis.weights[1]
    entry: Any = rows[first, slot]
    y: Any = basis.y[first]
    energy = inner(entry, entry)
    for k in range(first + 1, count):
        energy += inner(rows[k, slot], rows[k, slot])
        length = np.sqrt(energy)
        old[k], new[k] = entry / length, rows[k, slot] / length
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
    for other in range(rows.shape[0]):
        basis.first[other] -= basis.first[other] > first
    basis.d[basis.at[slot]], basis.at[slot], basis.x[slot] = 1 / energy, FREE, 0
    return inner(y, y)


@helper
def removal_costs(basis: Basis, count: int, out: Array) -> None:
    """What removing each slot alone would add to the misfit; infinite for free ones."""
    rows = basis.rows
    for block in range(0, basis.x.size, width(rows)):
        spread = zeros(out)
        for k in range(count):
            spread += power(load(rows, k * rows.shape[1] + block))
        store(out, block, power(load(basis.x, block)) / (spread + 1e-30))
    for slot in range(rows.shape[0]):
        out[slot] = out[slot] if basis.at[slot] != FREE else np.inf
