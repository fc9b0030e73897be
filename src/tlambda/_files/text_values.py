"""The numbers of a table, a block at a time.

NumPy's parser reads a block at once. It is stricter than `number`, so what it refuses is read cell
by cell, which also finds the line that is at fault.
"""

import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from tlambda._files.text_cells import Row, content_lines, may_have_comments, number, split
from tlambda._files.text_dialect import DecimalMarks
from tlambda._files.text_layout import TextLayout
from tlambda._files.text_stream import Block, from_line, require_text
from tlambda._files.variable import FileError
from tlambda._machine import require_memory
from tlambda._types import Array

_ODD_SPACE = re.compile(r"[^\S \t\n]")
_LOOSE_COMMA = re.compile(r",(?!\d)")
_TRUTH = {word: re.compile(rf'{word}(?<![^\s,;"]{word})(?![^\s,;"])') for word in ("false", "true")}
_RULED_COMMENT = re.compile(r"^(?:#+ *\n)*#+ *[^#\s,;\d.+-].*\n(?:#+ *\n)*", re.MULTILINE)
_SPELLINGS = (("im", "j"), ("i", "j"), ("d", "e"), (" + ", "+"), (" - ", "-"))


def read_values(blocks: Iterable[Block], layout: TextLayout, decimal: str | None) -> Array:
    """Rows × the layout's columns."""
    marks = DecimalMarks(layout.delimiter, decimal)
    # It grows in place, where joining a list of arrays would take twice the memory.
    stored, dtype, checked = bytearray(), np.dtype(float), 0
    for block in from_line(_without_overflows(blocks, layout), layout.first_line):
        values, may_have_commas = at_once(block, layout) or (cell_by_cell(block, layout), True)
        for mark in ",." if may_have_commas else ".":
            if mark in block.text:
                marks.note(mark, _cells(block, layout))
        if values.dtype.kind == "c" != dtype.kind:
            stored, dtype = bytearray(np.frombuffer(stored).astype(complex).data), values.dtype
        stored += values.astype(dtype, copy=False).tobytes()
        if len(stored) > 1.25 * checked:
            checked = len(stored)
            require_memory(2 * checked, f"reading it as far as line {block.first_line}")
    marks.check()
    return np.frombuffer(stored, dtype).reshape(-1, len(layout.columns))


def _without_overflows(blocks: Iterable[Block], layout: TextLayout) -> Iterator[Block]:
    """A spreadsheet shows a number too wide for its column as ####, which is like a comment."""
    for block in blocks:
        if "##" in block.text:
            # Hashes alone on a line are a rule if they adjoin a comment.
            lines = _RULED_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), block.text)
            for row in enumerate(lines.split("\n"), block.first_line):
                if "##" in row[1] and _has_overflow(
                    next(split([row], layout.delimiter))[1], layout
                ):
                    raise FileError(
                        f"line {row[0]} has ####, as a spreadsheet shows a number that is too wide "
                        "for its column; widen it and save again, or delete a line that is a rule"
                    )
        yield block


def _has_overflow(cells: list[str], layout: TextLayout) -> bool:
    others = [cell for cell in cells if not re.fullmatch("##+", cell)]
    if len(cells) != len(layout.rows[0][1]) or len(others) == len(cells):
        return False
    are_numbers = [number(cell) is not None for cell in others if cell]
    return all(are_numbers) or (layout.delimiter != " " and any(are_numbers))


def _cells(block: Block, layout: TextLayout) -> Iterator[tuple[int, str]]:
    rows: Iterable[Row] = split(content_lines(block), layout.delimiter)
    if block.first_line == layout.first_line:  # A long row is slow to split again.
        rows = itertools.chain(layout.rows[:1], rows)
    return ((place, cells[i]) for place, cells in rows for i in layout.columns)


def line_of_row(blocks: Iterable[Block], first_line: int, row: int) -> int:
    lines = itertools.chain.from_iterable(map(content_lines, from_line(blocks, first_line)))
    return next(itertools.islice(lines, row, None))[0]


def at_once(block: Block, layout: TextLayout) -> tuple[Array, bool] | None:
    """The block's values and whether they had decimal commas, if NumPy can read them."""
    for text in _tidier_and_tidier(block):
        if not text or text.isspace():
            return np.empty((0, len(layout.columns))), False
        if layout.delimiter == " " and not text.isascii() and _ODD_SPACE.search(text):
            return None  # NumPy would split at a space that groups thousands.
        if (values := _parsed(text, layout, float)) is not None:
            return values, False
        has_commas = layout.delimiter != "," and "," in text and not _LOOSE_COMMA.search(text)
        text = _as_python_spells(text.replace(",", ".") if has_commas else text, layout.delimiter)
        values = _parsed(text, layout, float)
        # NumPy would take an accountant's (1.5) for a positive number.
        if values is None and "j" in text and text.count("(") == text.count("j)"):
            values = _parsed(text, layout, complex)
        if values is not None:
            return values, has_commas
    return None


def _tidier_and_tidier(block: Block) -> Iterator[str]:
    if not may_have_comments(block.text):
        yield block.text
    yield "\n".join(line for _, line in content_lines(block))


def _as_python_spells(text: str, delimiter: str) -> str:
    text = text.lower()
    if delimiter != ";":
        text = text.replace(";\n", "\n")
    for digit, (word, pattern) in enumerate(_TRUTH.items()):
        if word in text:
            text = pattern.sub(str(digit), text)
    for theirs, ours in _SPELLINGS:
        text = text.replace(theirs, ours)
    return text


def _parsed(text: str, layout: TextLayout, dtype: type) -> Array | None:
    lines, width = text.split("\n"), len(layout.rows[0][1])
    columns, span = layout.columns, layout.span
    others = [] if len(columns) == width and columns == span else {*range(width)} - {*columns}
    with contextlib.suppress(ValueError):
        values: Array = np.loadtxt(
            lines,
            dtype,
            comments=None,
            delimiter=layout.delimiter.strip(" ") or None,
            # Skipping them with `usecols` would let rows of other lengths pass.
            converters=dict.fromkeys(others, len) or None,
            ndmin=2,
            quotechar='"',
        )
        has_every_line = '"' not in text or len(values) == len(lines) - lines.count("")
        has_margins = not (values[:, : span.start].any() or values[:, span.stop :].any())
        has_labels = not layout.has_index or values[:, span.start : span.start + 1].all()
        if values.shape[1] == width and has_every_line and has_margins and has_labels:
            return values if columns == range(width) else values[:, columns]
    return None


def cell_by_cell(block: Block, layout: TextLayout) -> Array:
    require_text(block.text)
    rows = split(content_lines(block), layout.delimiter)
    return np.array([_numbers(row, layout) for row in rows]).reshape(-1, len(layout.columns))


def _numbers(row: Row, layout: TextLayout) -> list[float | complex | None]:
    (place, cells), span = row, layout.span
    present = [column for column in layout.columns if column < len(cells)]
    values = [number(cells[column]) for column in present]
    if None in values:
        raise FileError(_fault(row, present[values.index(None)], layout))
    if len(cells) < span.stop or any(cells[span.stop :]) or any(cells[: span.start]):
        raise FileError(
            f"line {place} has {len(cells)} cell(s), but line {layout.first_line} has "
            f"{len(layout.rows[0][1])}: a cell is empty, or the rows differ in length"
        )
    if layout.has_index and not cells[span.start]:
        raise FileError(f"line {place} has no index, unlike the rows above: is it a second header?")
    return values


def _fault(row: Row, column: int, layout: TextLayout) -> str:
    place, cells = row
    fault = f"{cells[column][:40]!r} is not a number" if cells[column] else "the cell is empty"
    is_throughout = all(number("".join(row[column : column + 1])) is None for _, row in layout.rows)
    if is_throughout and len(layout.columns) > 1:
        fault += "; to leave the column out, pick the others, as in FILE:2-5 or FILE:re,im"
    elif (place, column, cells[0]) == (layout.first_line, 0, "") and not layout.has_header:
        fault += "; if the line names the columns, pass --header yes"
    return f"line {place}, column {column + 1}: {fault}"
