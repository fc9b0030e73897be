"""From the files of `tlambda recover` or `reconstruct` to an operator and rows of samples."""

import math
import re
import warnings
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tlambda import _checks
from tlambda._cli import inputs
from tlambda._cli.columns import joined_parts, may_be_parts
from tlambda._cli.indices import index_table, read_indices, require_order
from tlambda._cli.rounding import explained_misfit
from tlambda._cli.stacks import Layout, Stack, digest, doubts_of, layouts, only_layout
from tlambda._files.source import Source
from tlambda._files.variable import FileError
from tlambda._operators.base import Operator
from tlambda._operators.fourier import PartialFourier
from tlambda._operators.matrix import Matrix
from tlambda._types import Array, Shape


@dataclass(frozen=True)
class Measurements:
    """`indices` lists the samples in the spectrum, flat and row by row; None for a matrix.

    `rounding` has, for each row, the relative misfit that the digits of text files explain. It is
    None where they lost nothing. `doubts` says how unclear lines were read, for after a poor fit.
    """

    op: Operator
    rows: Stack
    indices: Array | None
    is_spectrum: bool
    paths: list[Path]
    fingerprints: dict[str, str]
    rounding: Array | None
    doubts: list[str]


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


def load(options: Namespace, has_channels: bool = False) -> Measurements:
    """With `has_channels`, each problem is channels × samples."""
    _refuse_idle_flags(options)
    if options.matrix:
        return _with_matrix(options, has_channels)
    if options.mask:
        masks = inputs.mask_readings(options, "mask")
        shape_lists = [[(int(mask.sum()),), mask.shape] for _, mask in masks]
        choice, data = _matching(
            options, [source for source, _ in masks], shape_lists, has_channels
        )
        source, mask = masks[choice]
        shape, indices = mask.shape, listed(mask, options.order or "C")
    else:
        shape = _checks.shape("--shape", [size for part in options.shape for size in part])
        # A line of coordinates can count from 0 too, so the reading that keeps it comes first.
        lists = inputs.readings(options, "indices", whole_numbers=True)
        lists.sort(key=lambda source: -math.prod(source.shape))
        shape_lists = [[index_table(source, shape).shape[:1], shape] for source in lists]
        choice, data = _matching(options, lists, shape_lists, has_channels)
        indices = read_indices(options, source := lists[choice], shape)
    op = fourier_operator(options, shape, indices, options.centered)

    # A full list of samples is as long as a 1-D spectrum, and is then what the data is taken for.
    items = [(indices.size,), shape]
    table, data = data, joined_parts(options, data, items, is_expected=True)
    found = layouts(data, items, options.batch_axis, has_channels)
    if (
        Layout(shape, None, int(has_channels)) in found[-1:]
        and not np.delete(data.read(), indices).any()
    ):
        found = found[-1:]
    layout = only_layout(data, found, items, source)
    is_spectrum = layout.item != (indices.size,)
    if options.mask and data.is_column_major and not is_spectrum:
        require_order(options, shape, f"the samples in {data.label}", "F(mask)")
    if is_spectrum:
        kept = 1 + has_channels
        rows = Stack(data, layout, lambda part: part.reshape(*part.shape[:kept], -1)[..., indices])
        fingerprint = _inspect_spectra(data, rows, shape, indices)
    else:
        rows = Stack(data, layout, lambda part: part)
        _require_finite_samples(table, rows)
        fingerprint = rows.digest()
    fingerprints = {"operator": digest(np.array(shape), indices), "data": fingerprint}
    paths, doubts = [source.path, data.path], doubts_of(source, data)
    return Measurements(
        op, rows, indices, is_spectrum, paths, fingerprints, explained_misfit(rows), doubts
    )


def _matching(
    options: Namespace, operators: list[Source], shape_lists: list[list[Shape]], has_channels: bool
) -> tuple[int, Source]:
    """Which reading of the operator's file, and the reading of --data, whose shapes agree.

    `shape_lists` has, for each of the former, the shapes that one problem's data may have.
    """
    readings = inputs.readings(options, "data")
    pairs = [
        (choice, data)
        for choice, items in enumerate(shape_lists)
        for data in readings
        if may_be_parts(options, data, items)
        or layouts(data, items, options.batch_axis, has_channels)
    ]
    if not pairs:
        return 0, readings[0]  # For the message that follows.
    choice, data = pairs[0]
    inputs.warn_of_doubts(operators[choice], is_confirmed=all(c == choice for c, _ in pairs))
    inputs.warn_of_doubts(data, is_confirmed=all(other is data for _, other in pairs))
    return choice, data


def _require_finite_samples(table: Source, rows: Stack) -> None:
    """Here the place in the file is still known. A batch marks such rows, and solves the rest."""
    if table.table and not rows.is_batch:
        inputs.require(table, np.isfinite(table.data), "NaN or infinity")


def _refuse_idle_flags(options: Namespace) -> None:
    if options.indices and not options.shape:
        raise ValueError("--indices needs --shape")
    idle = {} if options.indices else {"shape": "--indices", "one_based": "--indices"}
    if options.matrix:
        if options.command == "reconstruct":  # Its matrix may measure a flattened image.
            del idle["shape"]
        conventions = ("centered", "centered_signal", "inverse", "norm", "order")
        idle |= dict.fromkeys(conventions, "--mask or --indices")
    for name, partner in idle.items():
        if getattr(options, name):
            raise ValueError(f"--{name.replace('_', '-')} only goes with {partner}")


def _with_matrix(options: Namespace, has_channels: bool) -> Measurements:
    matrices = inputs.readings(options, "matrix")
    choice, data = _matching(
        options, matrices, [[source.shape[:1]] for source in matrices], has_channels
    )
    op = _matrix_operator(source := matrices[choice], options.real)
    items: list[Shape] = [(op.n_measurements,)]
    table, data = data, joined_parts(options, data, items, is_expected=op._dtype.kind == "c")
    layout = only_layout(
        data, layouts(data, items, options.batch_axis, has_channels), items, source
    )
    rows = Stack(data, layout, lambda part: part)
    _require_finite_samples(table, rows)
    matrix = op._matrix
    parts = (matrix.data, matrix.indices, matrix.indptr) if source.is_sparse else (matrix,)
    fingerprints = {"operator": digest(np.array(matrix.shape), *parts), "data": rows.digest()}
    paths, doubts = [source.path, data.path], doubts_of(source, data)
    return Measurements(
        op, rows, None, False, paths, fingerprints, explained_misfit(rows, source), doubts
    )


def _matrix_operator(source: Source, real: bool) -> Matrix:
    if source.is_sparse:
        matrix, entries = source.data, source.data.tocoo()
        if (bad := np.flatnonzero(~np.isfinite(entries.data))).size:
            place = f"[{entries.row[bad[0]]}, {entries.col[bad[0]]}]"
            raise FileError(f"{source.label} contains NaN or infinity (first at {place})")
    else:
        matrix = source.read()
        inputs.require(source, np.isfinite(matrix), "NaN or infinity")
    try:
        return Matrix(matrix, real=real)
    except (ValueError, TypeError, MemoryError) as error:
        raise FileError(f"{source.label}: {re.sub('^M ', 'it ', str(error))}") from None


def _inspect_spectra(data: Source, rows: Stack, shape: Shape, indices: Array) -> str:
    """The fingerprint of the samples, taken while looking for values that the mask would drop."""
    mask, filled = mask_of(shape, indices), np.zeros(shape, bool)

    def inspect(first: int, spectra: Array) -> None:
        np.logical_or(filled, (np.abs(spectra) > 0).reshape(-1, *shape).any(axis=0), out=filled)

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
