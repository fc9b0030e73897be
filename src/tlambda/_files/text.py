"""Delimited text as people save it. What could be read in two ways is never guessed silently."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from tlambda._files.precision import Rounding
from tlambda._files.text_cells import number
from tlambda._files.text_labels import counts, have_fractions, listed
from tlambda._files.text_layout import TextLayout, TextOptions, find_layout
from tlambda._files.text_stream import blocks
from tlambda._files.text_values import line_of_row, read_values
from tlambda._files.variable import FileError
from tlambda._types import Array

_CELLS_SEEN_OF_A_ROW, _ROWS_SEEN = 50, 1000
# So many numbers in step are seldom chance, and so many hardly ever.
_SUSPICIOUS, _CONVINCING = 4, 8


class Doubt(NamedTuple):
    """What was assumed, and the flag that settles it.

    A "hint" is told only with an error, a "guess" also if no other input's shape confirms it, and a
    "warning" always.
    """

    message: str
    weight: Literal["hint", "guess", "warning"]


@dataclass(frozen=True)
class Table:
    """Rows × columns. `header` has the lines above them, or the names of the columns kept."""

    values: Array
    header: tuple[str, ...]
    names: tuple[str, ...]
    rounding: Rounding
    doubts: tuple[Doubt, ...]
    place: Callable[[int, int], str]


def read_text(path: Path, options: TextOptions, picks: str | None = None) -> list[Table]:
    """The ways to read the table, the likelier first. Two, if its first line may be a header."""
    layout = find_layout(path, options, picks)
    with contextlib.closing(blocks(path)) as whole:
        values = read_values(whole, layout, options.decimal)
    tables = []
    for skipped, doubts in _first_rows(layout, options):
        rows, columns = values[skipped:], layout.columns
        if not picks and columns == layout.span:
            is_index, index_doubts = _first_column(rows, layout, skipped, options)
            rows, columns, doubts = rows[:, is_index:], columns[is_index:], doubts + index_doubts
        if layout.unused:
            used = listed([layout.names[i] for i in columns])
            message = f"only the columns {used} are read, and not {listed(layout.unused)}"
            doubts += (Doubt(f"{message}; FILE:NAME,NAME picks columns", "warning"),)
        tables.append(_table(path, layout, rows, skipped, columns, doubts))
    return tables


def _table(
    path: Path,
    layout: TextLayout,
    values: Array,
    skipped: int,
    columns: Sequence[int],
    doubts: tuple[Doubt, ...],
) -> Table:
    def place(row: int, column: int) -> str:
        with contextlib.closing(blocks(path)) as whole:
            line = line_of_row(whole, first_line, skipped + row)
        return f"line {line}, column {columns[column] + 1}"

    first_line = layout.first_line
    names = tuple(layout.names[i] for i in columns) if layout.names else ()
    header = layout.above if columns == layout.span else (",".join(names),)
    sample = [row[i] for _, row in layout.rows[skipped:] for i in columns[:_CELLS_SEEN_OF_A_ROW]]
    return Table(values, header, names, Rounding(sample, values), doubts, place)


def _first_rows(layout: TextLayout, options: TextOptions) -> list[tuple[int, tuple[Doubt, ...]]]:
    """How many rows to skip. pandas numbers the columns that have no names, from 0."""
    (line, cells), *below = layout.rows
    cells = cells[layout.span.start : layout.span.stop][:1000]
    if layout.has_header or not below:
        return [(0, ())]
    from_zero, is_wide = counts(cells, [0]), len(cells) >= _SUSPICIOUS
    if not (from_zero or (is_wide and _are_evenly_spaced(cells))):
        return [(0, ())]
    if options.header is not None:
        return [(int(options.header), ())]
    taken = f"line {line} ({', '.join(cells[:3])}{', …' * (len(cells) > 3)}) is read as"
    as_header = f"{taken} a header; if it is data, pass --header no"
    as_data = f"{taken} data; if it is a header, pass --header yes"
    has_fractions = have_fractions(below)
    has_words = below[0][1][layout.span.start].lower() in ("true", "false")
    if from_zero and (has_words or (has_fractions and len(cells) > 2)):
        return [(1, (Doubt(as_header, "hint"),))]
    # A mask or a list of indices may well begin with 0, or with 0, 1.
    kept = (0, (Doubt(as_data, "guess" if is_wide or has_fractions else "hint"),))
    dropped = (1, (Doubt(as_header, "guess"),))
    return [dropped, kept] if from_zero and is_wide else [kept, dropped]


def _are_evenly_spaced(cells: list[str]) -> bool:
    values = np.array([number(cell) for cell in cells])
    if values.dtype.kind != "f" or not (np.abs(values) < 1e100).all():
        return False
    steps = np.diff(values)
    return bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0))


def _counts_the_rows(values: Array) -> bool:
    if min(values.shape) < 2 or (start := values[0, 0].real) not in (0, 1):
        return False
    is_last = values[-1, 0] == start + len(values) - 1
    return bool(is_last and np.array_equal(values[:, 0], start + np.arange(len(values))))


def _is_like_an_axis(values: Array, is_named: bool) -> bool:
    """Whether the first column moves one way, evenly or under a name, while others do not."""
    if len(values) < _CONVINCING or values.shape[1] < 3:
        return False
    with np.errstate(all="ignore"):
        steps = np.diff(values[:_ROWS_SEEN, :_CELLS_SEEN_OF_A_ROW].real, axis=0)
        is_sorted = np.abs(np.sign(steps).sum(axis=0)) == len(steps)
        is_even = np.allclose(steps[:, 0], steps[0, 0], rtol=0.01, atol=0)
    return bool(is_sorted[0] and not is_sorted.all() and (is_even or is_named))


def _first_column(
    values: Array, layout: TextLayout, skipped: int, options: TextOptions
) -> tuple[int, tuple[Doubt, ...]]:
    """Whether to skip a first column that may label the rows, where nothing names it an index."""
    is_counter = _counts_the_rows(values)
    if not (is_counter or _is_like_an_axis(values, bool(layout.names))):
        return 0, ()
    if options.index_column is not None:
        return int(options.index_column), ()
    looks = "counts the rows" if is_counter else "is sorted, like times or labels, but read as data"
    message = (
        f"its first column {looks}. If it is an index, pass --index-column yes; "
        "if it is data, --index-column no"
    )
    if not is_counter:
        return 0, (Doubt(message, "warning"),)
    rows, left = layout.rows[skipped:], layout.span.start
    fewest = _SUSPICIOUS if have_fractions(rows, left + 1) else _CONVINCING
    if len(values) >= fewest and counts([cells[left] for _, cells in rows]):
        raise FileError(message)
    return 0, (Doubt(message, "warning" if len(values) >= _SUSPICIOUS else "hint"),)
