"""From the files of `tlambda recover` or `reconstruct` to an operator and rows of samples."""

import dataclasses
import math
import re
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tlambda import _checks
from tlambda._cli import bart_inputs, inputs, masks
from tlambda._cli.bart_inputs import BartData, SamplingPatterns
from tlambda._cli.columns import joined_parts, may_be_parts
from tlambda._cli.indices import index_table, read_indices, require_order
from tlambda._cli.messages import flag
from tlambda._cli.points import read_points
from tlambda._cli.rounding import explained_misfit
from tlambda._cli.stacks import Layout, Stack, digest, doubts_of, layouts, only_layout
from tlambda._files.bart import sizes_of
from tlambda._files.source import Source
from tlambda._files.variable import FileError
from tlambda._operators.base import Operator
from tlambda._operators.fourier import PartialFourier
from tlambda._operators.matrix import Matrix
from tlambda._operators.nonuniform import NonuniformFourier
from tlambda._types import Array, Shape

# The flags that mean nothing with each kind of operator.
_IDLE: dict[str, tuple[str, ...]] = {
    "mask": ("one_based",),
    "indices": (),
    "points": ("one_based", "centered", "centered_signal"),
    "matrix": ("one_based", "centered", "centered_signal", "inverse", "norm", "order"),
}


@dataclass(frozen=True)
class Measurements:
    """`indices` lists the samples in the spectrum, flat and row by row; None without one list.

    `rounding` has, for each row, the relative misfit that the digits of text files explain. It is
    None where they lost nothing. `doubts` says how unclear lines were read, for after a poor fit.
    `bart` is there if the data was read by BART's dimensions. If its pattern differs by frame,
    `by_frame` gives a row's operator and samples, `op` is the first, and `rows` are whole spectra.
    """

    op: Operator
    rows: Stack
    paths: list[Path]
    fingerprints: dict[str, str]
    doubts: list[str]
    bart: BartData | None
    rounding: Array | None = None
    indices: Array | None = None
    is_spectrum: bool = False
    by_frame: Callable[[int], tuple[Operator, Array]] | None = None

    def problem(self, row: int) -> tuple[Operator, Array]:
        op, b = self.by_frame(row) if self.by_frame else (self.op, self.rows[row : row + 1][0])
        return op, _checks.array(self.rows.source.label, b)

    def bart_sizes(self, shape: Shape, channels: int = 1, has_maps: bool = False) -> Shape | None:
        """Of all the answers, for `--out x.cfl`."""
        if self.bart:
            return self.bart.signal_sizes(shape, has_maps)
        return sizes_of(shape, 1 if has_maps else channels, len(self.rows))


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
    data = _Data(options, has_channels)
    if options.matrix:
        return _with_matrix(options, data)
    if options.points:
        return _with_points(options, data)
    return _with_indices(options, data) if options.indices else _with_mask(options, data)


class _Data:
    """`--data`, whose reading and layout follow from the operator's file."""

    def __init__(self, options: Namespace, has_channels: bool) -> None:
        self._options, self.has_channels = options, has_channels
        self._readings = inputs.readings(options, "data")
        self.source = self._readings[0]
        self.bart = BartData.of(self.source, has_channels)

    def match(self, operators: list[Source], shape_lists: list[list[Shape]]) -> int:
        """Which reading of the operator's file agrees in shape with a reading of the data.

        `shape_lists` has, for each of the former, the shapes that one problem's data may have.
        """
        pairs = [
            (choice, data)
            for choice, items in enumerate(shape_lists)
            for data in self._readings
            if may_be_parts(self._options, data, items) or self._layouts(data, items)
        ]
        if not pairs:
            return 0  # For the message that follows.
        choice, self.source = pairs[0]
        inputs.warn_of_doubts(operators[choice], is_confirmed=all(c == choice for c, _ in pairs))
        inputs.warn_of_doubts(self.source, is_confirmed=all(one is self.source for _, one in pairs))
        return choice

    def _layouts(self, data: Source, items: list[Shape]) -> list[Layout]:
        return layouts(data, items, self._options.batch_axis, self.has_channels)

    def laid_out(self, items: list[Shape], is_complex: bool) -> tuple[Source, list[Layout]]:
        """The numbers, and every way to read them as one of `items` or a stack of them."""
        data = joined_parts(self._options, self.source, items, is_expected=is_complex)
        if self.bart and self.bart.space in items and self._options.batch_axis != "first":
            data, layout = self.bart.stacked()
            return data, [layout]
        is_stated = self._options.batch_axis or self._options.indices or self._options.matrix
        if not (is_stated or bart_inputs.is_only_space(data)):
            raise FileError(
                f"{bart_inputs.described(data)}, of which only the first three are space, but the "
                f"data of one problem has shape {' or '.join(map(str, dict.fromkeys(items)))}"
            )
        self.bart = None
        return data, self._layouts(data, items)

    def samples(self, data: Source, layout: Layout) -> Stack:
        """Flat. A batch marks rows that are not finite, but here their place is still known."""
        kept = 1 + self.has_channels
        rows = Stack(data, layout, lambda part: part.reshape(*part.shape[:kept], -1))
        if self.source.table and not rows.is_batch:
            inputs.require(self.source, np.isfinite(self.source.data), "NaN or infinity")
        return rows

    def found(
        self, op: Operator, owner: Source, rows: Stack, fingerprints: tuple[str, str], **more: Any
    ) -> Measurements:
        """`owner` is the operator's file, and `fingerprints` are the operator's and the rows'."""
        named = dict(zip(("operator", "data"), fingerprints, strict=True))
        paths, doubts = [owner.path, self.source.path], doubts_of(owner, self.source)
        rounding = explained_misfit(rows, owner if self._options.matrix else None)
        return Measurements(op, rows, paths, named, doubts, self.bart, rounding, **more)


def _with_mask(options: Namespace, data: _Data) -> Measurements:
    if patterns := masks.bart_patterns(options, data.bart):
        if not patterns.are_alike:
            return _with_patterns_by_frame(options, data, patterns)
        source, mask = patterns.source, patterns.of_row(0)
    else:
        found = masks.readings(options, data.source, data.bart)
        shape_lists = [[(int(mask.sum()),), mask.shape] for _, mask in found]
        source, mask = found[data.match([source for source, _ in found], shape_lists)]
    return _with_frequencies(options, data, source, mask.shape, listed(mask, options.order or "C"))


def _with_indices(options: Namespace, data: _Data) -> Measurements:
    shape = inputs.stated_shape(options)
    # A line of coordinates can count from 0 too, so the reading that keeps it comes first.
    lists = inputs.readings(options, "indices", whole_numbers=True)
    lists.sort(key=lambda source: -math.prod(source.shape))
    source = lists[data.match(lists, [[index_table(one, shape).shape[:1], shape] for one in lists])]
    return _with_frequencies(options, data, source, shape, read_indices(options, source, shape))


def _with_frequencies(
    options: Namespace, data: _Data, source: Source, shape: Shape, indices: Array
) -> Measurements:
    # A full list of samples is as long as a 1-D spectrum, and is then what the data is taken for.
    items = [(indices.size,), shape]
    numbers, found = data.laid_out(items, is_complex=True)
    op = fourier_operator(options, shape, indices, options.centered)
    lone_spectrum = Layout(shape, None, int(data.has_channels))
    if lone_spectrum in found[-1:] and not np.delete(numbers.read(), indices).any():
        found = found[-1:]
    if options.mask and len(shape) == 1 and not data.bart:
        masks.ask_about_lines(options, source, numbers, found)
    layout = only_layout(numbers, found, items, source)
    if is_spectrum := layout.item != (indices.size,):
        kept = 1 + data.has_channels
        rows = Stack(
            numbers, layout, lambda part: part.reshape(*part.shape[:kept], -1)[..., indices]
        )
        fingerprint = _inspect_spectra(numbers, rows, shape, indices)
    else:
        if options.mask and numbers.is_column_major:
            require_order(options, shape, f"the samples in {numbers.label}", "F(mask)")
        rows = data.samples(numbers, layout)
        fingerprint = rows.digest()
    fingerprints = digest(np.array(shape), indices), fingerprint
    return data.found(op, source, rows, fingerprints, indices=indices, is_spectrum=is_spectrum)


def _with_patterns_by_frame(
    options: Namespace, data: _Data, patterns: SamplingPatterns
) -> Measurements:
    assert data.bart
    if options.command == "recover":
        raise FileError(
            f"{patterns.source.label}: the pattern differs by frame, which `tlambda reconstruct` "
            "takes; for `recover`, split the frames with `bart slice`"
        )
    spectra, strays = data.samples(*data.bart.stacked()), []

    def count_strays(first: int, part: Array) -> None:
        for row, spectrum in enumerate(part, first):
            strays.append(int(np.count_nonzero(spectrum[..., ~patterns.of_row(row)])))

    def by_frame(row: int) -> tuple[Operator, Array]:
        indices = np.flatnonzero(mask := patterns.of_row(row))
        op = fourier_operator(options, mask.shape, indices, options.centered)
        return op, spectra[row : row + 1][0][..., indices]

    fingerprints = patterns.fingerprint, spectra.digest(count_strays)
    _warn_of_strays(data.source, sum(strays))
    return data.found(by_frame(0)[0], patterns.source, spectra, fingerprints, by_frame=by_frame)


def _with_points(options: Namespace, data: _Data) -> Measurements:
    shape, source = inputs.stated_shape(options), inputs.open_input(options, "points")
    points = read_points(source, shape)
    items = [points.shape[:-1], (math.prod(points.shape[:-1]),)]
    data.match([dataclasses.replace(source, table=None)], [items])
    numbers, found = data.laid_out(items, is_complex=True)
    layout = only_layout(numbers, found, items, source)
    if layout.item != items[0] and numbers.is_column_major:
        require_order(options, items[0], f"the samples in {numbers.label}", "data(:)")
    order: Any = "F" if layout.item != items[0] and options.order == "F" else "C"
    flat = points.reshape(-1, len(shape), order=order)
    if data.bart and not options.norm:
        warnings.warn(f"if {numbers.label} is BART's, it needs --norm ortho", stacklevel=1)
    op = NonuniformFourier(
        flat, shape, real=options.real, norm=options.norm or "backward", inverse=options.inverse
    )
    rows = data.samples(numbers, layout)
    return data.found(op, source, rows, (digest(np.array(shape), flat), rows.digest()))


def _with_matrix(options: Namespace, data: _Data) -> Measurements:
    matrices = inputs.readings(options, "matrix")
    source = matrices[data.match(matrices, [[one.shape[:1]] for one in matrices])]
    op, fingerprint = matrix_operator(source, options.real)
    items: list[Shape] = [(op.n_measurements,)]
    numbers, found = data.laid_out(items, is_complex=op._dtype.kind == "c")
    rows = data.samples(numbers, only_layout(numbers, found, items, source))
    return data.found(op, source, rows, (fingerprint, rows.digest()))


def _refuse_idle_flags(options: Namespace) -> None:
    kind = next((name for name in _IDLE if getattr(options, name)), "mask")
    if kind in ("indices", "points") and not options.shape:
        raise ValueError(f"--{kind} needs --shape")
    idle = _IDLE[kind]
    if kind == "matrix" and options.command != "reconstruct":  # There it may be an image's.
        idle += ("shape",)
    for name in idle:
        if getattr(options, name):
            partners = [
                flag(other) for other in _IDLE if name not in _IDLE[other] and other != kind
            ]
            raise ValueError(f"{flag(name)} only goes with {' or '.join(partners)}")


def matrix_operator(source: Source, real: bool) -> tuple[Matrix, str]:
    """With its fingerprint."""
    if source.is_sparse:
        matrix, entries = source.data, source.data.tocoo()
        if (bad := np.flatnonzero(~np.isfinite(entries.data))).size:
            place = f"[{entries.row[bad[0]]}, {entries.col[bad[0]]}]"
            raise FileError(f"{source.label} contains NaN or infinity (first at {place})")
    else:
        matrix = source.read()
        inputs.require(source, np.isfinite(matrix), "NaN or infinity")
    try:
        op = Matrix(matrix, real=real)
    except (ValueError, TypeError, MemoryError) as error:
        raise FileError(f"{source.label}: {re.sub('^M ', 'it ', str(error))}") from None
    matrix = op._matrix
    parts = (matrix.data, matrix.indices, matrix.indptr) if source.is_sparse else (matrix,)
    return op, digest(np.array(matrix.shape), *parts)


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
    _warn_of_strays(data, int(stray.sum()))
    return fingerprint


def _warn_of_strays(data: Source, count: int) -> None:
    if count:
        warnings.warn(
            f"{data.label} is non-zero at {count} places outside the mask, which are not used",
            stacklevel=1,
        )
