"""A table as the search sees it: weighted and centred, with columns of unit norm."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from tlambda._types import Array
from tlambda.kernels._lanes import padded

_EPS = float(np.finfo(float).eps)
# What storage, and a few operations before it, do to a value. Single precision has none to spare.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 3 * float(np.finfo(np.float32).eps), 64 * _EPS
_SMALL_TABLE = 2**20  # entries
_SAMPLED_ROWS = 128


@dataclass(frozen=True)
class Design:
    """A = (matrix − roots·shiftsᵀ)·diag(factors). The shifts centre what has to stay sparse."""

    matrix: Any
    roots: Array  # of the samples' weights, which sum to 1
    shifts: Array
    factors: Array  # 0 for a column that is constant up to rounding
    errors: Array  # the squared norm of the rounding in each column of A
    means: Array  # in the table's units
    gains: Array  # A's columns are the table's, centred and weighted, times these
    is_centred: bool

    @classmethod
    def of(cls, table: Any, weights: Array, centre: bool) -> Self:
        """`weights` are positive, and sum to 1."""
        table = compact(table)
        is_sparse = scipy.sparse.issparse(table)
        prepare = _sparse_columns if is_sparse else _dense_columns
        rounding, units = _rounding(table), np.ones(table.shape[1])
        with np.errstate(all="ignore"):
            matrix, means, shifts, energies = prepare(table, weights, centre)
            sizes = energies + means**2
            # Squares may have overflowed or vanished.
            if (odd := np.flatnonzero(~((sizes > 1e-200) & (sizes < 1e200)))).size:
                peaks = abs(table[:, odd]).max(axis=0)
                peaks = peaks.toarray().ravel() if is_sparse else peaks
                units[odd] = np.ldexp(1.0, -np.frexp(peaks)[1].clip(-1000, 1000))
            if (units != 1).any():
                table = table @ scipy.sparse.diags_array(units) if is_sparse else table * units
                matrix, means, shifts, energies = prepare(table, weights, centre)
            stored = rounding**2 * (1 + means**2 / energies)
            computed = 2 * _EPS * (1 + shifts**2 / energies)
            is_usable = (energies > 0) & (stored + computed < 1)
            factors = np.where(is_usable, energies**-0.5, 0.0)
        errors = np.where(is_usable, stored + computed, np.inf)
        roots = np.sqrt(weights)
        return cls(matrix, roots, shifts, factors, errors, means / units, factors * units, centre)

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.matrix, np.ndarray)

    @property
    def size(self) -> int:
        return self.factors.size

    @functools.cached_property
    def most(self) -> int:
        """A bound on the rank."""
        return min(self.roots.size - self.is_centred, int(np.count_nonzero(self.factors)))

    def __getitem__(self, columns: Array) -> Self:
        by_column = ("shifts", "factors", "errors", "means", "gains")
        parts = {name: getattr(self, name)[columns] for name in by_column}
        return dataclasses.replace(self, matrix=self.matrix[:, columns], **parts)

    def product(self, x: Array) -> Array:
        """A @ x."""
        x = x * self.factors
        return self.matrix @ x - self.roots * (self.shifts @ x)

    def combine(self, at: Array, x: Array) -> Array:
        """A[:, at] @ x."""
        if 8 * at.size > self.size:  # Gathering columns would cost more.
            return self.product(np.bincount(at, x, self.size))
        x = x * self.factors[at]
        return self.matrix[:, at] @ x - self.roots * (self.shifts[at] @ x)

    def correlate(self, samples: Array) -> Array:
        """samples @ A."""
        products = samples @ self.matrix
        if self.is_sparse:
            products -= np.multiply.outer(samples @ self.roots, self.shifts)
        return products * self.factors

    def gram_row(self, j: int) -> Array:
        if not self.is_sparse:
            return self.correlate(self.matrix[:, j] * self.factors[j])
        entries = slice(*self.matrix.indptr[j : j + 2])
        row = self.matrix.data[entries] @ self._by_rows[self.matrix.indices[entries]]
        return (row - self.shifts[j] * self.shifts) * self.factors[j] * self.factors

    @functools.cached_property
    def _by_rows(self) -> Any:
        return self.matrix.tocsr()

    @functools.cached_property
    def gram(self) -> Array:
        """Padded with zeros to whole lanes."""
        table = np.zeros((self.size, padded(self.size)))
        gram = table[:, : self.size]
        if self.is_sparse:
            np.multiply.outer(self.shifts, -self.shifts, out=gram)
            gram += (self.matrix.T @ self.matrix).toarray(order="C")
        else:
            np.matmul(self.matrix.T, self.matrix, out=gram)
        gram *= self.factors
        gram *= self.factors[:, None]
        return table


def compact(table: Any) -> Any:
    """A sparse table as an array where that costs little memory, and otherwise by columns."""
    if not scipy.sparse.issparse(table):
        return table
    return scipy.sparse.csc_array(table) if _stays_sparse(table) else table.toarray()


def _stays_sparse(table: Any) -> bool:
    return table.shape[0] * table.shape[1] > max(_SMALL_TABLE, 2 * table.nnz)


def _rounding(table: Any) -> Array | float:
    """Relative, by column. Fractions that fit single precision have been through it."""
    if table.dtype == np.float32:
        return _SINGLE_ROUNDING
    with np.errstate(over="ignore"):
        if scipy.sparse.issparse(table):
            has_long = _column_sums(table, table.data != table.data.astype(np.float32)) > 0
            is_single = ~has_long & (_column_sums(table, table.data != np.rint(table.data)) > 0)
        else:
            sample = table[:: 1 + len(table) // _SAMPLED_ROWS]
            is_single = (sample == sample.astype(np.float32)).all(axis=0)
            is_single[is_single] = ((few := sample[:, is_single]) != np.rint(few)).any(axis=0)
            if is_single.any():
                is_single &= (table == table.astype(np.float32)).all(axis=0)
    return np.where(is_single, _SINGLE_ROUNDING, _DOUBLE_ROUNDING)


def _dense_columns(table: Array, weights: Array, centre: bool) -> tuple[Array, Array, Array, Array]:
    """The matrix, the means, the shifts, and the squared norms of the centred columns."""
    matrix, means = table.astype(float, copy=False), np.zeros(table.shape[1])
    if centre:
        means = weights @ matrix
        matrix = np.subtract(matrix, means, out=None if matrix is table else matrix)
        # Beside a small spread, the mean's own rounding would pass for a signal.
        matrix -= (rest := weights @ matrix)
        means += rest
    matrix = np.multiply(matrix, np.sqrt(weights)[:, None], out=None if matrix is table else matrix)
    return matrix, means, np.zeros(means.size), np.einsum("ij,ij->j", matrix, matrix)


def _sparse_columns(table: Any, weights: Array, centre: bool) -> tuple[Any, Array, Array, Array]:
    """As `_dense_columns`."""
    matrix, means = scipy.sparse.csc_array(table, dtype=float, copy=True), np.zeros(table.shape[1])
    matrix.sum_duplicates()
    counts, shifts = np.diff(matrix.indptr), np.zeros(means.size)
    if centre:
        # Only a full column can have a mean that dwarfs its spread, and it is centred in place.
        means = np.where(counts == len(weights), weights @ matrix, 0.0)
        matrix.data -= means.repeat(counts)
        shifts = weights @ matrix
    matrix.data *= np.sqrt(weights)[matrix.indices]
    return matrix, means + shifts, shifts, _column_sums(matrix, matrix.data**2) - shifts**2


def _column_sums(matrix: Any, entries: Array) -> Array:
    sums, is_filled = np.zeros(matrix.shape[1]), np.diff(matrix.indptr) > 0
    sums[is_filled] = np.add.reduceat(entries, matrix.indptr[:-1][is_filled], dtype=float)
    return sums
