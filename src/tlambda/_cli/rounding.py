"""The misfit that the digits of text files explain."""

from collections.abc import Callable

import numpy as np

from tlambda._cli.stacks import Stack
from tlambda._files.source import Source
from tlambda._types import Array


def explained_misfit(rows: Stack, matrix: Source | None = None) -> Array | None:
    """For each row, relative to its norm. None if nothing was rounded."""
    if not (rows.source.rounding or (matrix and matrix.rounding)):
        return None
    shares = np.zeros(len(rows))
    if rows.source.rounding:
        shares += _relative_errors(rows.source.rounding, rows[:].reshape(len(rows), -1))
    if matrix and matrix.rounding:
        # Its errors are independent, so they change its products by about their own share.
        # Its zeros are taken to be exact, as most are.
        entries = matrix.data.data if matrix.is_sparse else matrix.data
        shares += _relative_errors(matrix.rounding, entries[entries != 0][None])
    return shares if shares.any() else None


def _relative_errors(largest_errors: Callable[[Array], Array], rows: Array) -> Array:
    """It is 0 for a row that is zero or not finite."""
    with np.errstate(all="ignore"):
        sizes = np.abs(rows)
        peaks = sizes.max(axis=1, keepdims=True)
        errors = np.linalg.norm(largest_errors(rows) / peaks, axis=1)
        return np.nan_to_num(errors / np.linalg.norm(sizes / peaks, axis=1), posinf=0.0)
