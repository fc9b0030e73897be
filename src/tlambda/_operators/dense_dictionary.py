"""A dense matrix as a dictionary."""

import functools
import math
import threading

import numpy as np

from tlambda._operators import likeness
from tlambda._operators.dense_frame import orthonormalised
from tlambda._operators.dictionary import Dictionary, Equivalent, row_energies
from tlambda._scratch import aligned_zeros
from tlambda._types import Array, DType, as_reals, is_single, read_only
from tlambda.kernels._address import Bound
from tlambda.kernels._basis import Atoms, new_atoms
from tlambda.kernels._columns import Survey, column_product, to_unit_norm
from tlambda.kernels._lanes import padded
from tlambda.kernels._view import View

_LARGEST_TABLE_BYTES = 256 << 20
_ROWS_A_TABLE_COSTS = 1 / 2  # of its own: one matrix product is that much faster than many
_UNEVEN_ROWS = 30.0
_SHARED = 2.0  # Atoms share a direction if their squared products are this many times random ones'.


class DenseDictionary(Dictionary):
    """The columns are stored one a row, padded with zeros, in both precisions."""

    has_columns = has_atoms = True

    def __init__(self, matrix: Array, dtype: DType, is_tight: bool = False) -> None:
        """If it `is_tight`, the matrix has orthonormal rows, and its columns keep their sizes."""
        (m, n), self.is_tight, self.work = matrix.shape, is_tight, matrix.size
        super().__init__(m, n, dtype)
        self.has_small_table = padded(n) ** 2 * dtype.itemsize // 2 <= _LARGEST_TABLE_BYTES
        # As one block: the allocator then keeps it for the next matrix, and spares its page faults.
        shape = padded(n), self.pitch * 8 // dtype.itemsize  # A column is as long as c.
        thirds = aligned_zeros((3, *shape), self.narrow_dtype)
        self.columns, self._narrow = thirds[:2].reshape(shape[0], -1).view(dtype), thirds[2]
        self._matrix, self._is_single = self.columns[:n, :m].T, is_single(matrix.dtype)
        self.factors = np.full(n, math.sqrt(n / m))
        if is_tight:
            self._narrow[:n, :m] = np.multiply(matrix, self.factors, out=self._matrix).T
            self._energies = row_energies(self.columns[:n])
        else:
            self._store(matrix.T)
        self._atoms: dict[DType, Atoms] = {}
        self._rows_read = {dtype: 0, self.narrow_dtype: 0}
        self._building, self._least_rank = threading.Lock(), 1
        self._twins: dict[bool, Array | bool] = {}

    def _store(self, given: Array) -> None:
        if not (given.flags.c_contiguous and given.flags.aligned and given.dtype == self.dtype):
            self._matrix.T[:], given = given, np.empty((0, 0))
        wide, narrow = as_reals(self.columns), as_reals(self._narrow)
        probe = likeness.probe(self.equations * self.dtype.itemsize // 8)
        survey = Survey(self.factors, np.empty(self.size), np.zeros(probe.size))
        to_unit_norm(read_only(as_reals(given)), probe, wide, narrow, survey)
        self._energies, self._fingerprints = self.factors > 0, survey.fingerprints
        sizes = np.sqrt(survey.energies.reshape(self.equations, -1).sum(axis=1))
        peak, least = sizes.max(), sizes.min(initial=np.inf, where=sizes > 0)
        if np.inf > peak > _UNEVEN_ROWS * least:
            self.row_weights = peak / np.where(sizes > 0, sizes, peak)

    def _functions(self, view: View) -> list[Bound]:
        n, spare = self.size, aligned_zeros(self._narrow.shape[1:], self.narrow_dtype)
        tables = view, self.columns, self._narrow[:n], np.arange(n), spare
        return 2 * [Bound(column_product, (view.request,), tables)]

    def live(self) -> Array:
        return self._energies > 0

    def atoms(self, dtype: DType, rows_needed: int) -> Atoms:
        columns = self.columns if dtype == self.dtype else self._narrow
        if (atoms := self._atoms.get(dtype)) is None:
            atoms = self._atoms.setdefault(dtype, new_atoms(dtype, self._energies, columns=columns))
        if len(atoms.table) or len(columns) ** 2 * dtype.itemsize > _LARGEST_TABLE_BYTES:
            return atoms
        self._rows_read[dtype] += rows_needed
        pays = self._rows_read[dtype] >= _ROWS_A_TABLE_COSTS * self.size
        # The first thread builds it. The others go on meanwhile: waiting could outlast a fork.
        if pays and self._building.acquire(blocking=False):
            try:
                table = aligned_zeros((len(columns),) * 2, dtype)
                np.matmul(columns, columns.conj().T, out=table)
                atoms = self._atoms[dtype] = atoms._replace(table=table)
            finally:
                self._building.release()
        return atoms

    @functools.cached_property
    def coherence(self) -> float:  # type: ignore[override]
        atoms, live = self._narrow[: self.size], self.live()
        atoms = atoms if live.all() else atoms[live]
        return likeness.coherence(likeness.unit(atoms) if self.is_tight else atoms, self.equations)

    @functools.cached_property
    def shares_a_direction(self) -> bool:  # type: ignore[override]
        products = self.columns @ self.columns[np.argmax(self.live())].conj()
        return bool(np.vdot(products, products).real > 1 + _SHARED * self.size / self.equations)

    @functools.cached_property
    def whitens_to_random(self) -> bool:  # type: ignore[override]
        return self.is_tight or likeness.whiten_to_random(self._matrix[:, self.live()])

    @functools.cached_property
    def whitened(self) -> Equivalent:
        # In single precision if M is, so that its rounding does not count towards the rank.
        known = self._matrix.astype(self.narrow_dtype) if self._is_single else self._matrix
        rows, whitener = orthonormalised(known, self.row_weights if self.row_weights.size else 1)
        return Equivalent(DenseDictionary(rows, self.dtype, is_tight=True), lambda c: c @ whitener)

    def true_rank(self, enough: int) -> int:
        if self._least_rank < enough <= self.rank and not self.is_tight:
            # Mostly, so many of the atoms are plainly independent, which spares a factorisation.
            atoms = self.columns[: self.size : self.size // enough][:enough]
            try:
                products = atoms.conj() @ atoms.T
                products.flat[:: enough + 1] -= 1e-10
                np.linalg.cholesky(products)
            except np.linalg.LinAlgError:
                return self.whitened.dictionary.rank
            self._least_rank = enough
        return self.rank

    def twins(self, nonneg: bool) -> Array | bool:
        if nonneg not in self._twins:
            atoms, products = self._matrix.T, self._fingerprints
            # A heavy row makes all columns look alike, and a real product sees a phase.
            if self.row_weights.size or self.dtype.kind == "c":
                atoms = likeness.unit(atoms * self.row_weights) if self.row_weights.size else atoms
                products = atoms @ likeness.probe(self.equations)
            self._twins[nonneg] = likeness.twins(atoms, products, self._is_single, nonneg)
        return self._twins[nonneg]
