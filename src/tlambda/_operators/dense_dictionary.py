"""A dense matrix as a dictionary, and its restatements."""

import functools
import math
import threading
from collections.abc import Callable

import numpy as np

from tlambda._operators.dictionary import NO_WEIGHTS, Dictionary, Fits, Problems, relative_coherence
from tlambda._operators.factorisation import Factorisation
from tlambda._operators.matrix_dictionary import MatrixDictionary, row_energies
from tlambda._scratch import aligned_zeros
from tlambda._types import Array, DType, as_reals, read_only, real_dtype
from tlambda._watch import Watch
from tlambda.kernels._answers import normalise
from tlambda.kernels._atoms import survey
from tlambda.kernels._basis import Atoms
from tlambda.kernels._columns import remainders
from tlambda.kernels._lanes import padded
from tlambda.kernels._matrix_view import MatrixView

_LARGEST_TABLE_BYTES = 256 << 20
_ROWS_A_TABLE_COSTS = 1 / 8  # of its own: one matrix product is that much faster than many
_SAMPLED_ATOMS = 24
_UNEVEN_ROWS = 30.0
_NEARLY_RANDOM = 1.2


class _Columns(MatrixDictionary):
    """Stored one a row, padded with zeros, in both precisions."""

    has_columns = has_atoms = True

    def __init__(self, matrix: Array, is_split: bool, dtype: DType, is_tight: bool = False) -> None:
        super().__init__(matrix.shape, is_split, dtype)
        (m, n), self.is_tight = matrix.shape, is_tight
        self.pitch = -(-m // 16) * 16
        self.gram_limit = max(128, min(1024, math.isqrt(2 * matrix.size)))
        self.has_small_table = padded(n) ** 2 * dtype.itemsize // 2 <= _LARGEST_TABLE_BYTES
        # As one block: the allocator then keeps it for the next matrix, and spares its page faults.
        both = aligned_zeros((3, padded(n) * self.pitch), self.narrow_dtype)
        self._padded = both[:2].reshape(-1).view(dtype).reshape(padded(n), self.pitch)
        self._narrow = both[2].reshape(self._padded.shape)
        self.columns, self.factors = self._padded[:n], np.ones(n)
        if is_tight:
            self.columns[:, :m] = matrix.T
        else:
            kind = dtype if matrix.dtype.kind != dtype.kind else matrix.dtype
            self.factors = _to_unit_rows(np.ascontiguousarray(matrix.T, kind), self.columns)
        reals = as_reals(self.columns)
        self._row_energies, self.fingerprints = np.zeros(reals.shape[1]), np.empty(n)
        survey(
            reals,
            _probe(reals.shape[1]),
            as_reals(self._narrow),
            self._row_energies,
            self.fingerprints,
        )
        self._tables: dict[DType, Array] = {}
        self._rows_read = {dtype: 0, self.narrow_dtype: 0}
        self._building = threading.Lock()

    def _no_rows(self, dtype: DType) -> Array:
        return np.empty((0, 0), dtype)

    def view(self, capacity: int, watch: Watch) -> MatrixView:
        table = self._tables.get(self.narrow_dtype)

        def make() -> MatrixView:
            narrow, nothing = self.narrow_dtype, np.empty(0, self.dtype)
            return MatrixView(
                np.zeros(self.size, narrow),
                NO_WEIGHTS,
                self.columns.size,
                self.columns,
                self._narrow[: self.size],
                self._no_rows(narrow) if table is None else table,
                np.arange(self.size),
                aligned_zeros((self.pitch,), narrow),
                nothing,
                nothing,
                (0, 0),
                (0, 0),
            )

        return self.scratch.get("view", make, table is not None)

    def live(self) -> Array:
        return self.factors > 0

    def _in(self, dtype: DType) -> Array:
        return self._padded if dtype == self.dtype else self._narrow

    def atoms(self, dtype: DType, rows_needed: int) -> Atoms:
        columns = self._in(dtype)
        self._rows_read[dtype] += rows_needed
        pays = self._rows_read[dtype] >= _ROWS_A_TABLE_COSTS * self.size
        fits = len(columns) ** 2 * dtype.itemsize <= _LARGEST_TABLE_BYTES
        # Other threads go on without the table meanwhile; waiting could outlast a fork.
        if dtype not in self._tables and pays and fits and self._building.acquire(blocking=False):
            try:
                table = aligned_zeros((len(columns),) * 2, dtype)
                self._tables[dtype] = np.matmul(columns, columns.conj().T, out=table)
            finally:
                self._building.release()
        distances = np.full(len(columns), np.inf, real_dtype(dtype))
        distances[: self.size][self.live()] = 1
        table = self._tables.get(dtype, self._no_rows(dtype))
        return Atoms(table, columns, np.empty(0, dtype), (1, 1, 1), distances, self.columns)

    def correlate(self, c: Array, out: Array) -> None:
        samples = c.view(self.dtype).astype(out.dtype, copy=False)
        if out.dtype.kind == "c":
            np.conjugate(np.matmul(samples.conj(), self._in(out.dtype).T, out=out), out=out)
        else:
            np.matmul(samples, self._in(out.dtype).T, out=out)

    def remainders(self, c: Array, fits: Fits) -> tuple[Array, Array]:
        c = c.view(self.dtype)
        out, misfits = self.scratch.rows("left", len(c), self.pitch, self.dtype), np.empty(len(c))
        remainders(self.columns, *fits, c, out, misfits)
        return out, misfits

    @functools.cached_property
    def coherence(self) -> float:
        """By a sample of the atoms, and apart from one direction that all share, such as a mean."""
        atoms, live = self._narrow[: self.size], self.live()
        atoms = atoms if live.all() else atoms[live]
        if len(atoms) < 3:
            return 1.0
        sample = np.linspace(0, len(atoms) - 1, min(_SAMPLED_ATOMS, len(atoms))).astype(int)
        products = atoms @ atoms[sample].conj().T
        shared = products[:, 0].conj() @ atoms
        along = atoms @ (shared / np.linalg.norm(shared)).conj()
        rest = np.maximum(1 - np.abs(along) ** 2, 1e-3)
        squares = np.abs(products - np.outer(along, along[sample].conj())) ** 2
        squares /= np.outer(rest, rest[sample])
        squares[sample, np.arange(sample.size)] = 0
        largest = math.sqrt(np.sort(squares.max(axis=0))[sample.size // 2])
        return relative_coherence(largest, squares.mean(), self.equations, len(atoms), self.dtype)

    @functools.cached_property
    def whitens_to_random(self) -> bool:
        """The products of random atoms are Gaussian; those of real ones have heavier tails."""
        factors = self._unit_factorisation[0]
        # No measured atoms are this graded, and their unit norms would distort the test.
        if factors.sigma is not None and factors.sigma[0] > 300 * np.median(factors.sigma):
            return True
        atoms = _unit(factors.rows.T[self.live()].astype(self.narrow_dtype))
        if 1 < (tails := _tail_weight(atoms)) < _NEARLY_RANDOM:
            # Mixed rows also skew the atoms' norms, which a second whitening mostly undoes.
            tails = _tail_weight(_unit(np.linalg.qr(atoms)[0]))
        return tails <= 1

    @functools.cached_property
    def whitened(self) -> Dictionary:
        factors, gain = self._unit_factorisation
        whitener = factors.whitener / (factors.scale * gain)
        return _Restated(
            factors.rows, self.dtype, lambda c: c[:, : len(whitener)] @ whitener, is_tight=True
        )

    @functools.cached_property
    def _unit_factorisation(self) -> tuple[Factorisation, float]:
        """That of the atoms, up to this factor."""
        return Factorisation(self._matrix_as_known(), self.row_weights), 1.0

    def _matrix_as_known(self) -> Array:
        return self.columns[:, : self.equations].T


class DenseDictionary(_Columns):
    def __init__(
        self, matrix: Array, is_split: bool, dtype: DType, factors: Callable[[], Factorisation]
    ) -> None:
        super().__init__(matrix, is_split, dtype)
        self._factorisation, self._is_single = factors, matrix.dtype.char in "fF"
        self._least_rank = 1
        self._twins: dict[bool, Array | bool] = {}
        sizes = np.sqrt(self._row_energies.reshape(self.pitch, -1).sum(axis=1)[: self.equations])
        if sizes.max() > _UNEVEN_ROWS * sizes[sizes > 0].min():
            self.row_weights = sizes.max() / np.where(sizes > 0, sizes, sizes.max())

    @functools.cached_property
    def _unit_factorisation(self) -> tuple[Factorisation, float]:
        factors = self.factors[self.live()]
        if (
            self.row_weights is None
            and np.ptp(factors) < (1e-6 if self._is_single else 1e-14) * factors[0]
        ):
            return self._factorisation(), float(factors[0])  # The gaps will need that one anyway.
        return super()._unit_factorisation

    def _matrix_as_known(self) -> Array:
        """In single precision if M is, so that its rounding does not count towards the rank."""
        matrix = super()._matrix_as_known()
        return matrix.astype(self.narrow_dtype) if self._is_single else matrix

    def distances(self, remainders: Array) -> Array:
        factors = self._factorisation()
        with np.errstate(over="ignore"):
            return np.sqrt(row_energies(remainders @ factors.whitener)) / factors.scale

    @functools.cached_property
    def evened(self) -> _Columns | None:
        if (weights := self.row_weights) is None:
            return None
        matrix = super()._matrix_as_known() * weights[:, None]
        return _Restated(
            matrix, self.dtype, lambda c: c[:, : weights.size] * weights, is_tight=False
        )

    def true_rank(self, enough: int) -> int:
        if self._least_rank < enough <= self.rank:
            # Mostly, so many of the atoms are plainly independent, which spares a factorisation.
            atoms = self.columns[:: self.size // enough][:enough]
            try:
                np.linalg.cholesky(atoms.conj() @ atoms.T - 1e-10 * np.eye(enough))
            except np.linalg.LinAlgError:
                return self._unit_factorisation[0].rank
            self._least_rank = enough
        return self.rank

    def twins(self, nonneg: bool) -> Array | bool:
        if nonneg not in self._twins:
            # A heavy row makes all columns look alike.
            source = self.evened or self
            columns, products = source.columns, source.fingerprints
            if self.dtype.kind == "c":  # Twins may differ by a phase, which a real product sees.
                products = columns @ _probe(self.pitch)
            # Twins have the same product with any vector, and so sort next to each other.
            keys = products if nonneg else np.abs(products)
            order = np.argsort(keys)
            near = np.flatnonzero(np.diff(keys[order]) < (1e-5 if self._is_single else 1e-9))
            first, second = order[near], order[near + 1]
            alike = np.einsum("ij,ij->i", columns[first].conj(), columns[second])
            same = (alike if nonneg else np.abs(alike)) > 1 - 1e-13
            twins = np.zeros(self.size, bool)
            twins[first[same]] = twins[second[same]] = True
            self._twins[nonneg] = twins if same.any() else False
        return self._twins[nonneg]


class _Restated(_Columns):
    """Its data are the samples of its parent, to which `change` does what was done to the rows."""

    def __init__(
        self, matrix: Array, dtype: DType, change: Callable[[Array], Array], is_tight: bool
    ) -> None:
        super().__init__(matrix, False, dtype, is_tight)
        self._change = change

    def problems(self, b: Array) -> Problems:
        with np.errstate(all="ignore"):
            return super().problems(self._change(b))


def _unit(atoms: Array) -> Array:
    return atoms / np.maximum(np.linalg.norm(atoms, axis=1, keepdims=True), 1e-15)


def _tail_weight(atoms: Array) -> float:
    """The kurtosis of the products of unit atoms, over the most that random ones show."""
    (n, m), step = atoms.shape, 1 + len(atoms) // 128
    squares = np.abs(atoms[::step].conj() @ atoms.T) ** 2
    squares[np.arange(len(squares)), np.arange(0, n, step)] = 0
    by_chance = 2 * m / (m + 1) if atoms.dtype.kind == "c" else 3 * m / (m + 2)
    bound = by_chance * (1.04 + 12 / math.sqrt(squares.size)) * float(squares.mean()) ** 2
    return float(np.vdot(squares, squares)) / squares.size / bound if bound else 0.0


@functools.lru_cache(8)
def _probe(size: int) -> Array:
    """A vector with no structure."""
    return np.cos(np.arange(size) ** 2.0)


def _to_unit_rows(rows: Array, out: Array) -> Array:
    """Returns what each row was multiplied by, and 0 for a row of zeros."""
    scales, norms = np.empty((2, len(rows)))
    normalise(read_only(as_reals(rows)), as_reals(out), scales, norms)
    extreme = (norms != 1) & (norms > 0)
    out[extreme] /= norms[extreme, None]
    return np.divide(1 / scales, norms, out=np.zeros(len(rows)), where=norms > 0)
