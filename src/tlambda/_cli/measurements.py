"""From the files of `tlambda recover` to an operator and rows of samples."""

import math
import warnings
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tlambda import _checks
from tlambda._cli.columns import joined_parts
from tlambda._cli.inputs import open_input, open_mask
from tlambda._cli.stacks import Layout, Stack, digest, layouts, only_layout
from tlambda._files.source import Source, open_source
from tlambda._files.variable import FileError
from tlambda._operators.base import Operator
from tlambda._operators.fourier import PartialFourier
from tlambda._operators.matrix import Matrix
from tlambda._types import Array, Shape


@dataclass(frozen=True)
class Measurements:
    """`indices` lists the samples in the spectrum, flat and row by row; None for a matrix.

    `rounding` has, for each row, the relative misfit that the digits of text files explain. It is
    None where they lost nothing.
    """

    op: Operator
    rows: Stack
    indices: Array | None
    is_spectrum: bool
    paths: list[Path]
    fingerprints: dict[str, str]
    rounding: Array | None


def fourier_operator(options: Namespace, shape: Shape, indices: Array, centered: bool) -> Operator:
    return PartialFourier.from_indices(
        shape,
        indices,
        real=options.real,
        norm=options.norm or "backward",
        centered=centered,
        inverse=options.inverse,
        centered_signal=options.centered_signal,
    )


def listed(mask: Array, order: str) -> Array:
    """The flat row-by-row indices of a mask's entries, listed in the given order."""
    if order == "C":
        return np.flatnonzero(mask)
    return np.ravel_multi_index(np.nonzero(mask.T)[::-1], mask.shape)


def mask_of(shape: Shape, indices: Array) -> Array:
    mask = np.zeros(shape, bool)
    mask.flat[indices] = True
    return mask


def read_mask(flag: str, spec: str, decimal: str | None) -> tuple[Source, Array]:
    return open_mask(Namespace(**{flag[2:]: spec}, decimal=decimal), flag[2:])


def load(options: Namespace) -> Measurements:
    _refuse_idle_flags(options)
    data = open_input(options, "data")
    if options.matrix:
        return _with_matrix(options, data)
    if options.mask:
        source, mask = open_mask(options, "mask")
        shape, indices = mask.shape, listed(mask, options.order or "C")
    else:
        shape = _checks.shape("--shape", [size for part in options.shape for size in part])
        source = open_source(options.indices, options.decimal or "point", "--indices")
        indices = _read_indices(options, source, shape)
    op = fourier_operator(options, shape, indices, options.centered)

    # A full list of samples is as long as a 1-D spectrum, and is then what the data is taken for.
    items = [(indices.size,), shape]
    data = joined_parts(options, data, items, is_expected=True)
    found = layouts(data, items, options.batch_axis)
    if Layout(shape, None) in found[-1:] and not np.delete(data.read(), indices).any():
        found = found[-1:]
    layout = only_layout(data, found, items)
    is_spectrum = layout.item != (indices.size,)
    if options.mask and data.kind == "mat" and not is_spectrum:
        _require_order(options, shape, f"the samples in {data.label}", "F(mask)")
    if is_spectrum:
        rows = Stack(data, layout, lambda part: part.reshape(len(part), -1)[:, indices])
        fingerprint = _inspect_spectra(data, rows, shape, indices)
    else:
        rows = Stack(data, layout, lambda part: part)
        fingerprint = rows.digest()
    fingerprints = {"operator": digest(np.array(shape), indices), "data": fingerprint}
    paths = [source.path, data.path]
    return Measurements(op, rows, indices, is_spectrum, paths, fingerprints, _rounding(rows))


def _refuse_idle_flags(options: Namespace) -> None:
    if options.indices and not options.shape:
        raise ValueError("--indices needs --shape")
    idle = {} if options.indices else {"shape": "--indices", "one_based": "--indices"}
    if options.matrix:
        conventions = ("centered", "centered_signal", "inverse", "norm", "order")
        idle |= dict.fromkeys(conventions, "--mask or --indices")
    for name, partner in idle.items():
        if getattr(options, name):
            raise ValueError(f"--{name.replace('_', '-')} only goes with {partner}")


def _require_order(options: Namespace, shape: Shape, subject: str, idiom: str) -> None:
    if options.order is None and sum(size > 1 for size in shape) > 1:
        raise ValueError(
            f"{subject} may run column by column, as MATLAB's {idiom} lists them (--order F), or "
            "row by row, as NumPy does (--order C); say which"
        )


def _read_indices(options: Namespace, source: Source, shape: Shape) -> Array:
    given = source.read_squeezed()
    if given.dtype.kind not in "iuf":
        raise FileError(f"{source.label}: indices must be integers, not {given.dtype}")
    if given.ndim == 2 and given.shape[1] != len(shape) == given.shape[0]:
        given = given.T
    if given.ndim == 2 and given.shape[1] == 1:
        given = given[:, 0]
    if given.ndim == 1 and (source.kind == "mat" or options.one_based):
        _require_order(options, shape, f"the flat indices in {source.label}", "find(mask)")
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
        raise FileError(f"{source.label}: {error}{hint if is_past_end else ''}") from None
    if source.kind == "mat" and not options.one_based and given.min() > 0:
        warnings.warn(
            f"{source.label} is read as counting from 0; MATLAB's indices need --one-based",
            stacklevel=1,
        )
    if by_column:
        return np.ravel_multi_index(np.unravel_index(flat, shape, order="F"), shape)
    return flat


def _with_matrix(options: Namespace, data: Source) -> Measurements:
    source = open_input(options, "matrix")
    op = Matrix(source.data if source.is_sparse else source.read(), real=options.real)
    items: list[Shape] = [(op.n_measurements,)]
    data = joined_parts(options, data, items, is_expected=op._dtype.kind == "c")
    layout = only_layout(data, layouts(data, items, options.batch_axis), items)
    rows = Stack(data, layout, lambda part: part)
    matrix = op._matrix
    parts = (matrix.data, matrix.indices, matrix.indptr) if source.is_sparse else (matrix,)
    fingerprints = {"operator": digest(np.array(matrix.shape), *parts), "data": rows.digest()}
    entries = parts[0].reshape(1, -1)
    rounding = _rounding(rows, _relative_errors(source, entries)[0] if source.rounding else 0.0)
    return Measurements(op, rows, None, False, [source.path, data.path], fingerprints, rounding)


def _rounding(rows: Stack, of_matrix: float = 0.0) -> Array | None:
    """A matrix's errors are independent, so they change its products by about their own share."""
    if not (rows.source.rounding or of_matrix):
        return None
    shares = np.full(len(rows), of_matrix)
    if rows.source.rounding:
        shares += _relative_errors(rows.source, rows[:])
    return shares if shares.any() else None


def _relative_errors(source: Source, rows: Array) -> Array:
    """‖largest errors‖/‖row‖ for each row, and 0 for one that is zero or not finite."""
    assert source.rounding
    with np.errstate(all="ignore"):
        sizes = np.abs(rows)
        peaks = sizes.max(axis=1, keepdims=True)
        errors = np.linalg.norm(source.rounding(rows) / peaks, axis=1)
        return np.nan_to_num(errors / np.linalg.norm(sizes / peaks, axis=1), posinf=0.0)


def _inspect_spectra(data: Source, rows: Stack, shape: Shape, indices: Array) -> str:
    """The fingerprint of the samples, taken while looking for values that the mask would drop."""
    mask, filled = mask_of(shape, indices), np.zeros(shape, bool)

    def inspect(first: int, spectra: Array) -> None:
        np.logical_or(filled, (np.abs(spectra) > 0).any(axis=0), out=filled)

    fingerprint = rows.digest(inspect)
    stray = filled & ~mask
    if not stray.any():
        return fingerprint
    shifted, unshifted = np.fft.fftshift(mask), np.fft.ifftshift(mask)
    for moved, cause in (
        (
            shifted,
            "the data looks centered and the mask does not; fftshift the mask, and pass --centered",
        ),
        (
            unshifted,
            "the mask looks centered and the data does not; fftshift the data, and pass --centered",
        ),
        (mask.T if mask.T.shape == shape else mask, "one of the two is transposed"),
    ):
        if not (filled & ~moved).any():
            raise FileError(f"{data.label} is non-zero in other places than the mask: {cause}")
    warnings.warn(
        f"{data.label} is non-zero at {stray.sum()} places outside the mask, which are not used",
        stacklevel=1,
    )
    return fingerprint
