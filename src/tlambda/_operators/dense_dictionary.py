"""A dense matrix as a dictionary."""

import functools
import math
import threading

import numpy as np

from tlambda._operators import likeness
from tlambda._operators.dictionary import Dictionary, Equivalent, gram_from, whole_lanes
from tlambda._operators.factorisation import Factorisation
from tlambda._scratch import aligned_zeros
from tlambda._types import Array, DType, as_reals, is_single, real_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._basis import Atoms
from tlambda.kernels._columns import Survey, column_product, in_panels, store_columns
from tlambda.kernels._gram import Gram
from tlambda.kernels._lanes import padded
from tlambda.kernels._stepwise import ERROR
from tlambda.kernels._view import View

_LARGEST_TABLE_BYTES = 256 << 20
_ROWS_A_TABLE_COSTS = 1 / 2  # of its own: one matrix product is that much faster than many
_UNEVEN_ROWS = 30.0


class DenseDictionary(Dictionary):
    """The columns are stored one a row, padded with zeros, in both precisions."""

    has_columns = has_atoms = True

    def __init__(self, matrix: Array, dtype: DType, is_tight: bool = False) -> None:
        """If it `is_tight`, the matrix has orthonormal rows, and its columns keep their sizes."""
        (m, n), self.is_tight, self.work = matrix.shape, is_tight, matrix.size
        super().__init__(m, n, dtype)
        self.gram_limit = max(128, min(1024, math.isqrt(2 * matrix.size)))
        self.has_small_table = padded(n) ** 2 * dtype.itemsize // 2 <= _LARGEST_TABLE_BYTES
        self._is_single = is_single(matrix.dtype)
        # As one block: the allocator then keeps it for the next matrix, and spares its page faults.
        wide, narrow = padded(n) * whole_lanes(m), padded(n) * (m + -m % 16)
        both = aligned_zeros((2 * wide + narrow,), self.narrow_dtype)
        self.columns = both[: 2 * wide].view(dtype).reshape(padded(n), -1)
        self._narrow = both[2 * wide :].reshape(padded(n), -1)
        reals = dtype.itemsize // 8
        given = np.ascontiguousarray(matrix.T, dtype if matrix.dtype.kind != dtype.kind else None)
        given, survey = as_reals(given), Survey(np.empty(n), np.empty(n), np.zeros(m * reals))
        probe = likeness.probe(m * reals)
        store_columns(given, probe, as_reals(self.columns), as_reals(self._narrow), survey)
        self.factors, self._fingerprints, self._energies = *survey[:2], np.ones(n)
        sizes = np.sqrt(survey.energies.reshape(m, -1).sum(axis=1))
        if is_tight:
            self.factors = np.full(n, math.sqrt(n / m))
            self._narrow[:n, :m] = self.columns[:n, :m] = matrix.T * self.factors[0]
            self._energies = np.linalg.norm(self.columns[:n], axis=1) ** 2
        elif np.inf > sizes.max() > _UNEVEN_ROWS * sizes.min(initial=np.inf, where=sizes > 0):
            self.row_weights = sizes.max() / np.where(sizes > 0, sizes, sizes.max())
        self._atoms: dict[DType, Atoms] = {}
        self._panels: dict[DType, Array] = {}
        self._rows_read = {dtype: 0, self.narrow_dtype: 0}
        self._building = threading.Lock()
        self._least_rank = 1
        self._twins: dict[bool, Array | bool] = {}

    @property
    def _matrix(self) -> Array:
        return self.columns[: self.size, : self.equations].T

    def _functions(self, view: View) -> list[Bound]:
        n, spare = self.size, aligned_zeros(self._narrow.shape[1:], self.narrow_dtype)
        tables = view, self.columns, self._narrow[:n], np.arange(n), spare
        return 2 * [Bound(column_product, (view.request,), tables)]

    def live(self) -> Array:
        return self.factors * self._energies > 0

    def gram(self, dtype: DType) -> Gram:
        return self.atoms(dtype, 0).gram

    def atoms(self, dtype: DType, rows_needed: int) -> Atoms:
        columns = self.columns if dtype == self.dtype else self._narrow
        if (atoms := self._atoms.get(dtype)) is None:
            energies, errors = np.full((2, len(columns)), np.inf, real_dtype(dtype))
            np.copyto(energies[: self.size], self._energies, where=self.live())
            errors[:] = ERROR * np.finfo(dtype).eps / 2
            atoms = Atoms(gram_from(dtype, columns=columns), energies, errors)
            atoms = self._atoms.setdefault(dtype, atoms)
        if len(atoms.gram.table) or len(columns) ** 2 * dtype.itemsize > _LARGEST_TABLE_BYTES:
            return atoms
        self._rows_read[dtype] += rows_needed
        pays = self._rows_read[dtype] >= _ROWS_A_TABLE_COSTS * self.size
        # Other threads go on without the table meanwhile; waiting could outlast a fork.
        if pays and self._building.acquire(blocking=False):
            try:
                table = aligned_zeros((len(columns),) * 2, dtype)
                np.matmul(columns, columns.conj().T, out=table)
                atoms = self._atoms[dtype] = atoms._replace(gram=atoms.gram._replace(table=table))
            finally:
                self._building.release()
        return atoms

    def panels(self, dtype: DType) -> Array:
        """For `correlate`, where the rows are many enough for a table."""
        if dtype not in self._panels:
            columns = self.atoms(dtype, 0).gram.columns
            self._panels[dtype] = in_panels(columns[:, : self.equations])
        return self._panels[dtype]

    def apply(self, a: Array) -> Array:
        return a @ self._matrix.T

    @functools.cached_property
    def coherence(self) -> float:  # type: ignore[override]
        atoms, live = self._narrow[: self.size], self.live()
        atoms = atoms if live.all() else atoms[live]
        return likeness.coherence(likeness.unit(atoms) if self.is_tight else atoms, self.equations)

    @functools.cached_property
    def whitens_to_random(self) -> bool:  # type: ignore[override]
        return self.is_tight or likeness.whiten_to_random(self._matrix[:, self.live()])

    @functools.cached_property
    def _factorisation(self) -> Factorisation:
        """In single precision if M is, so that its rounding does not count towards the rank."""
        known = self._matrix.astype(self.narrow_dtype) if self._is_single else self._matrix
        return Factorisation(known, self.row_weights)

    @functools.cached_property
    def whitened(self) -> Equivalent:
        factors = self._factorisation
        whitener = factors.whitener / factors.scale
        tight = DenseDictionary(factors.rows, self.dtype, is_tight=True)
        return Equivalent(tight, lambda c: c[:, : len(whitener)] @ whitener)

    @functools.cached_property
    def plainer(self) -> Equivalent | None:
        """With rows of one size."""
        if (weights := self.row_weights) is None:
            return None
        even = DenseDictionary(self._matrix * weights[:, None], self.dtype)
        even.row_weights, even._is_single = None, self._is_single
        return Equivalent(even, lambda c: c[:, : weights.size] * weights)

    def true_rank(self, enough: int) -> int:
        if self._least_rank < enough <= self.rank:
            # Mostly, so many of the atoms are plainly independent, which spares a factorisation.
            atoms = self.columns[: self.size : self.size // enough][:enough]
            try:
                products = atoms.conj() @ atoms.T
                products.flat[:: enough + 1] -= 1e-10
                np.linalg.cholesky(products)
            except np.linalg.LinAlgError:
                return self._factorisation.rank
            self._least_rank = enough
        return self.rank

    def twins(self, nonneg: bool) -> Array | bool:
        if nonneg not in self._twins:
            if self.plainer is not None:  # A heavy row makes all columns look alike.
                return self.plainer.dictionary.twins(nonneg)
            atoms, known = self.columns[: self.size], (self._fingerprints, self._is_single)
            self._twins[nonneg] = likeness.twins(atoms, *known, nonneg)
        return self._twins[nonneg]
