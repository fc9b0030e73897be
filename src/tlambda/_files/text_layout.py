"""What the first lines of a text show of the table in it."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from tlambda._files import text_labels as labels
from tlambda._files.text_cells import Lines, Row, content_lines, number, split
from tlambda._files.text_dialect import find_delimiter, is_all_numbers, labelled_start
from tlambda._files.text_stream import blocks
from tlambda._files.variable import FileError

_ROWS_SEEN, _MOST_LINES_SEEN = 100, 2000
_FEWEST_ROWS_SEEN, _MOST_TEXT_SEEN = 4, 1 << 18
_COMMENT_MARKS = "#%!/ "


@dataclass(frozen=True)
class TextOptions:
    """The user's word on what a text may not show. None where there was none.

    `wanted_columns` finds, among a header's names, those to read if the user picked none.
    """

    decimal: str | None = None  # "point" or "comma"
    header: bool | None = None
    index_column: bool | None = None
    wanted_columns: Callable[[list[str]], list[str]] = lambda names: []


@dataclass(frozen=True)
class TextLayout:
    """`rows` are the first ones. Cells outside `span` are empty; those in `columns` are data.

    `above` has the lines before the rows, and `unused` the names that `wanted_columns` passed over.
    """

    delimiter: str
    rows: list[Row]
    span: range
    columns: Sequence[int]
    above: tuple[str, ...]
    names: list[str]
    has_header: bool
    has_index: bool
    unused: list[str]

    @property
    def first_line(self) -> int:
        return self.rows[0][0]


def find_layout(path: Path, options: TextOptions, picks: str | None) -> TextLayout:
    head, lines, first = _head(path)
    if first is None or _heads_labelled_rows(lines[first : first + 2]):
        first, delimiter = labelled_start(lines)
    else:
        with contextlib.closing(blocks(path)) as whole:
            body = lines[first : first + _ROWS_SEEN]
            delimiter = find_delimiter(lines[:first], body, options.decimal, whole)
    rows = list(split(lines[: first + _ROWS_SEEN], delimiter))
    header = _numeric_header(rows, first, options)
    first = max(first, 0 if header is None else header + 1)
    above, body_rows = rows[:first], rows[first:]
    span = _span(above, body_rows, delimiter)

    raw = head.split("\n", body_rows[0][0] - 1)[:-1]
    named = _lines_of_names(raw, body_rows, span, delimiter)
    headers = [*reversed(named.values())]
    is_quoted = lines[first][1].lstrip().startswith('"') and lines[first][1].count('"') == 2
    may_be_named = options.index_column is not False
    columns, names = labels.data_columns(headers, body_rows, span, is_quoted, may_be_named)
    has_index = columns[0] != span.start and not picks
    unused: list[str] = []
    if picks:
        columns, names = labels.picked_columns(picks, headers, span.stop)
    elif (wanted := options.wanted_columns(names)) and len(wanted) < len(columns):
        unused = [names[i] for i in columns if names[i] not in wanted]
        columns = [names.index(name) for name in wanted]
    if picks or unused:
        if unused or any(number(name) is None and name in (picks or "") for name in names if name):
            header = next((i for i, row in enumerate(above) if named.get(row[0]) is names), header)
        # A row is not a title for having text in the columns that were left out.
        while above and len(above) - 1 != header and _are_numbers(above[-1][1], columns, span):
            body_rows.insert(0, above.pop())
            names = [] if named.get(body_rows[0][0]) is names else names
    titles = [row for i, row in enumerate(above) if i != header]
    labels.check_titles(titles, len(span), labels.have_fractions(body_rows), delimiter)
    if len(columns) < len(span) and above and header != len(above) - 1:
        labels.check_not_missing(above[-1], columns, span.stop)
    has_header = header is not None or any(place in named for place, _ in above[-1:])
    shown = tuple(filter(str.strip, raw))
    return TextLayout(
        delimiter, body_rows, span, columns, shown, names, has_header, has_index, unused
    )


def _head(path: Path) -> tuple[str, Lines, int | None]:
    """The start of the text, its lines with content, and the first of them that is all numbers."""
    text, first, size = "", None, 0
    lines: Lines = []
    with contextlib.closing(blocks(path)) as parts:
        for block in parts:
            text += block.text
            for line in content_lines(block):
                if first is None and is_all_numbers(line[1]):
                    first = len(lines)
                lines.append(line)
                size, rows = size + len(line[1]), len(lines) - (first or 0)
                most = _MOST_LINES_SEEN if first is None else _ROWS_SEEN
                if rows >= (_FEWEST_ROWS_SEEN if size > _MOST_TEXT_SEEN else most):
                    return text, lines, first
    if not lines:
        raise FileError("it holds no numbers")
    return text, lines, first


def _heads_labelled_rows(lines: Lines) -> bool:
    has_corner = lines[0][1].lstrip(' "').startswith(("\t", ";", ","))
    return has_corner and not is_all_numbers(lines[-1][1])


def _numeric_header(rows: list[Row], first: int, options: TextOptions) -> int | None:
    """Which row names the columns by numbers: the one taken for the first, or the one before."""
    for row in (first, first - 1)[: first + 1]:
        cells, below = rows[row][1], rows[row + 1 :]
        is_stated = bool(options.header and below and len(cells) > 1) and number(cells[0]) is None
        if is_stated or labels.is_numeric_header(cells, below):
            return row
    return None


def _span(above: list[Row], rows: list[Row], delimiter: str) -> range:
    """The columns that are left without the empty ones at either side."""
    left = min(next((i for i, cell in enumerate(cells) if cell), 0) for _, cells in rows)
    first = rows[0][1]
    stop = max(left + 1, *(_filled_length(cells[: len(first)]) for _, cells in rows))
    names = above[-1][1] if above else []
    # A column that has a name is no margin: its values are missing.
    if delimiter != " " and len(names) == len(first) and all(names[1:]):
        return range(0 if names[0] and len(names) > 1 else left, len(names))
    return range(left, stop)


def _filled_length(cells: list[str]) -> int:
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)


def _lines_of_names(
    raw: list[str], rows: list[Row], span: range, delimiter: str
) -> dict[int, list[str]]:
    """The lines above the data, commented or not, that have a cell for each column."""
    found = {}
    for place, line in enumerate(raw, 1):
        bare = line.lstrip(_COMMENT_MARKS)
        if bare.strip(' \t,;"') and len(bare) < 256 * span.stop:
            cells = next(split([(place, bare)], delimiter))[1]
            if names := labels.aligned_names(cells, rows, span.stop, bare.startswith('"')):
                found[place] = names
    return found


def _are_numbers(cells: list[str], columns: Sequence[int], span: range) -> bool:
    return len(cells) >= span.stop and all(number(cells[i]) is not None for i in columns)
