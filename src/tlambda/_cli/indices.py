"""The file of `--indices`, and the order in which MATLAB and NumPy list samples."""

import math
import warnings
from argparse import Namespace

import numpy as np

from tlambda._files.source import Source
from tlambda._files.variable import FileError
from tlambda._operators.fourier import PartialFourier
from tlambda._types import Array, Shape


def require_order(options: Namespace, shape: Shape, subject: str, idiom: str) -> None:
    if options.order is None and sum(size > 1 for size in shape) > 1:
        raise ValueError(
            f"{subject} may run column by column, as MATLAB's {idiom} lists them (--order F), or "
            "row by row, as NumPy does (--order C); say which"
        )


def index_table(source: Source, shape: Shape) -> Array:
    """Flat indices, or a row of coordinates for each sample."""
    given = source.read_squeezed()
    if given.dtype.kind not in "iuf":
        raise FileError(f"{source.label}: indices must be integers, not {given.dtype}")
    if given.ndim == 2 and given.shape[1] != len(shape) == given.shape[0]:
        given = given.T
    return given[:, 0] if given.ndim == 2 and given.shape[1] == 1 else given


def read_indices(options: Namespace, source: Source, shape: Shape) -> Array:
    given = index_table(source, shape)
    if given.ndim == 1 and (source.kind == "mat" or options.one_based):
        require_order(options, shape, f"the flat indices in {source.label}", "find(mask)")
    if options.one_based and given.min() == 0:
        raise FileError(f"{source.label} holds a 0, so it does not count from 1 (--one-based)")
    by_column = given.ndim == 1 and options.order == "F"
    given = given.astype(np.float64 if given.dtype.kind == "f" else np.int64) - options.one_based
    try:
        flat = PartialFourier.from_indices(shape, given)._indices
    except ValueError as error:
        ends = math.prod(shape) if given.ndim == 1 else shape
        hint = "; if they count from 1, pass --one-based"
        is_past_end = "out of range" in str(error) and np.all(given <= ends) and given.min() > 0
        hint = hint if is_past_end else "".join(f"; {doubt.message}" for doubt in source.doubts)
        raise FileError(f"{source.label}: {error}{hint}") from None
    # A schedule of times nearly always has the first; a list of frequencies need not.
    if (source.kind == "mat" or options.inverse) and not options.one_based and given.min() > 0:
        warnings.warn(
            f"{source.label} has no 0, but is read as counting from 0; lists that count from 1, "
            "as MATLAB's do, need --one-based",
            stacklevel=1,
        )
    if by_column:
        return np.ravel_multi_index(np.unravel_index(flat, shape, order="F"), shape)
    return flat
