"""How alike the columns of a matrix are. Atoms come one a row."""

import functools
import math

import numpy as np

from tlambda._operators.dense_frame import inverted
from tlambda._types import Array, DType, single_dtype

COHERENT = 1.3  # Random atoms measure 1 on the scale of `relative_coherence`, to about a fifth.
_SAMPLED_ATOMS = 24
_NEARLY_RANDOM = 1.2
_RIDGE = 1e-14  # for dependent rows, as centred atoms have
_GRADED = 100  # No measured atoms have a direction this much stronger than the median one.


def unit(atoms: Array) -> Array:
    return atoms / np.maximum(np.linalg.norm(atoms, axis=1, keepdims=True), 1e-15)


def relative_coherence(largest: float, mean_square: float, m: int, n: int, dtype: DType) -> float:
    """From an atom's largest and mean squared products with the others, all of unit norm."""
    by_chance = math.sqrt((1 if dtype.kind == "c" else 2) * math.log(n + 1) / m)
    return max(largest / min(by_chance, 0.7), 1.15 * math.sqrt(mean_square * m))


def coherence(atoms: Array, m: int) -> float:
    """By a sample of these unit atoms, and apart from one direction that all share, like a mean."""
    if (n := len(atoms)) < 3:
        return 1.0
    count = min(_SAMPLED_ATOMS, n)
    sample = np.arange(count) * (n - 1) // (count - 1)
    products = atoms[sample].conj() @ atoms.T
    shared = products[0].conj() @ atoms
    along = atoms @ shared.conj() / math.sqrt(np.vdot(shared, shared).real)
    gains = 1 / np.maximum(1 - np.abs(along) ** 2, 1e-3)
    squares = np.abs(products - along[sample, None].conj() * along) ** 2
    squares *= gains[sample, None] * gains
    squares[np.arange(count), sample] = 0
    largest = math.sqrt(np.sort(squares.max(axis=1))[count // 2])
    return relative_coherence(largest, squares.sum() / squares.size, m, n, atoms.dtype)


def whiten_to_random(matrix: Array) -> bool:
    """The products of random atoms are Gaussian; those of real ones have heavier tails."""
    products = matrix @ matrix.conj().T
    products.flat[:: len(matrix) + 1] += _RIDGE * products.trace()
    lower = np.linalg.cholesky(products)
    pivots = np.sort(lower.diagonal().real)
    if pivots[-1] > _GRADED * pivots[len(pivots) // 2]:  # Unit norms would distort the test.
        return True
    atoms = unit((inverted(lower) @ matrix).T.astype(single_dtype(matrix.dtype)))
    if 1 < (tails := _tail_weight(atoms)) < _NEARLY_RANDOM:
        # Mixed rows also skew the atoms' norms, which a second whitening mostly undoes.
        tails = _tail_weight(unit(np.linalg.qr(atoms)[0]))
    return tails <= 1


def _tail_weight(atoms: Array) -> float:
    """The kurtosis of the products of unit atoms, over the most that random ones show."""
    (n, m), step = atoms.shape, 1 + len(atoms) // 128
    squares = np.abs(atoms[::step].conj() @ atoms.T) ** 2
    squares[np.arange(len(squares)), np.arange(0, n, step)] = 0
    by_chance = 2 * m / (m + 1) if atoms.dtype.kind == "c" else 3 * m / (m + 2)
    bound = by_chance * (1.04 + 12 / math.sqrt(squares.size)) * float(squares.mean()) ** 2
    return float(np.vdot(squares, squares)) / squares.size / bound if bound else 0.0


@functools.lru_cache(8)
def probe(size: int) -> Array:
    """A vector with no structure."""
    return np.cos(np.arange(size) ** 2.0)


def twins(atoms: Array, products: Array, were_single: bool, nonneg: bool) -> Array | bool:
    """Which unit atoms equal another, up to a factor; False if none does.

    Twins have the same `products` with the `probe`, and so sort next to each other.
    """
    keys = products if nonneg else np.abs(products)
    ranked = np.sort(keys)
    near = (ranked[1:] - ranked[:-1] < (1e-5 if were_single else 1e-9)).nonzero()[0]
    if not near.size:
        return False
    order = np.argsort(keys)
    first, second = order[near], order[near + 1]
    alike = np.einsum("ij,ij->i", atoms[first].conj(), atoms[second])
    same = (alike if nonneg else np.abs(alike)) > 1 - 1e-13
    found = np.zeros(len(atoms), bool)
    found[first[same]] = found[second[same]] = True
    return found if same.any() else False
