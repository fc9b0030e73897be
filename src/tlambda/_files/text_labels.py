"""Telling a table's data from its titles, header and index, and picking columns."""

import re
from collections.abc import Sequence

from tlambda._files.text_cells import Row, number
from tlambda._files.variable import FileError

_MISSING = re.compile(r"n/?a|null|none|missing|#.*|[-?.*]{1,2}", re.IGNORECASE)
_STARTS_LIKE_NUMBER = re.compile(r"[-+–(\[<>~$]*[.,]?\d")
_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.1|row\.?names?", re.IGNORECASE)
_INDEX_NAME = re.compile(r"index|idx|id|row|no\.?|nr\.?|level_0", re.IGNORECASE)
_POSITIONS = re.compile(r"(\d+)(-(\d*))?", re.ASCII)
_FEWEST_TO_CONVINCE = 4
_MOST_LISTED = 12


def counts(cells: Sequence[str], starts: Sequence[int] = (0, 1)) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …, as bare as a program's counter."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in starts)


def _column(rows: list[Row], column: int) -> list[str]:
    return [cells[column] if column < len(cells) else "" for _, cells in rows]


def _is_word(cell: str) -> bool:
    is_like_a_value = number(cell) is not None or re.search(r"\d[.,]\d", cell)
    return cell[:1].isalpha() and not is_like_a_value and not _MISSING.fullmatch(cell)


def is_numeric_header(cells: list[str], rows: list[Row]) -> bool:
    """Whether a line of numbers shows that it names the columns of the `rows` below it."""
    if not rows:
        return False
    below, has_index = rows[0][1], counts(_column(rows, 0))
    while len(cells) == len(below) > 1 and not (cells[-1] or below[-1]):
        cells, below = cells[:-1], below[:-1]
    if len(cells) == len(below) - 1:
        return has_index and len(rows) > 1 and counts(cells, [0])
    names = cells[1:]
    if len(cells) != len(below) or not names or not all(names) or number(cells[0]) is not None:
        return False
    if not (_UNNAMED.fullmatch(cells[0]) or _is_word(cells[0])):
        return False
    while len(names) > 1 and _UNNAMED.fullmatch(names[0]):
        names = names[1:]
    # The corner may as well be a lost or mistyped number, so it takes more than the corner.
    if counts(names, [0]) and (len(names) > 2 or (has_index and len(rows) > 2)):
        return True
    if len(names) >= _FEWEST_TO_CONVINCE and counts(names):
        return True
    is_labelled = all(map(_is_word, _column(rows, 0))) or (has_index and len(rows) > 2)
    return not cells[0] and is_labelled


def aligned_names(cells: list[str], rows: list[Row], width: int, is_quoted: bool) -> list[str]:
    """A name for each column, if this line above the `rows` has that many; else nothing."""
    while len(cells) > width and not cells[-1]:
        cells = cells[:-1]
    if len(cells) == width:
        return cells
    # R, and pandas when it prints, leave out the corner. A short title could do the same.
    are_numbered = counts([cell.removeprefix("V") for cell in cells])
    is_convincing = is_quoted or len(cells) >= _FEWEST_TO_CONVINCE or are_numbered
    index = _column(rows, 0)
    if len(cells) == width - 1 and is_convincing and (counts(index) or all(map(_is_word, index))):
        return ["", *cells]
    return []


def data_columns(
    headers: list[list[str]], rows: list[Row], span: range, is_quoted: bool, may_be_named: bool
) -> tuple[Sequence[int], list[str]]:
    """The columns that do not only label the rows, and the header that shows the most of those.

    `is_quoted` says that only the first column is, and `may_be_named` that "row" or "id" is enough
    to make an index of a column that counts.
    """
    found = [(_index_columns(names, rows, span, may_be_named), names) for names in headers]
    dropped, names = max(found, key=lambda pair: len(pair[0]), default=(set(), []))
    first = _column(rows, span.start)
    if len(rows) > 1 and (all(map(_is_word, first)) or (is_quoted and counts(first))):
        dropped.add(span.start)
    if not dropped or len(dropped) == len(span):
        return span, names
    return [column for column in span if column not in dropped], names


def _index_columns(names: list[str], rows: list[Row], span: range, may_be_named: bool) -> set[int]:
    found: set[int] = set()
    # A title in some cell of its line also leaves columns without a name.
    is_full = names[span.start : span.stop].count("") <= 1 and len(rows) > 1
    for column in span:
        is_unnamed = _UNNAMED.fullmatch(names[column])
        if not (is_unnamed or (may_be_named and _INDEX_NAME.fullmatch(names[column]))):
            continue
        cells = _column(rows, column)
        is_corner = is_unnamed and column == span.start + len(found) and names[span[-1]]
        are_keys = not any(map(_has_fraction, cells)) and have_fractions(rows, column + 1)
        is_more_than_a_title = any(names[column + 1 : span[-1]]) or are_keys
        if (is_corner and is_more_than_a_title) or (is_full and _counts_in_any_spelling(cells)):
            found.add(column)
    return found


def _counts_in_any_spelling(cells: list[str]) -> bool:
    return any([*map(number, cells)] == [*range(start, start + len(cells))] for start in (0, 1))


def _has_fraction(cell: str) -> bool:
    return (value := number(cell)) is not None and (value.imag != 0 or value.real % 1 > 0)


def have_fractions(rows: list[Row], first_column: int = 0) -> bool:
    return any(_has_fraction(cell) for _, cells in rows for cell in cells[first_column:][:50])


def picked_columns(picks: str, headers: list[list[str]], width: int) -> tuple[list[int], list[str]]:
    """The columns that `picks` lists, by name or by place from 1, and the header that has them."""
    is_one_name = any(picks in names for names in headers)
    parts = [picks] if is_one_name else [part.strip() for part in picks.split(",")]
    for names in headers or [[]]:
        if all(found := [_columns_of(part, names, width) for part in parts]):
            return [column for part in found for column in part], names
    names = headers[0] if headers else []
    lacking = next(part for part in parts if not _columns_of(part, names, width))
    has = f"its columns are {listed(names)}" if names else f"it has {width}, without names"
    raise FileError(f"it has no column {lacking!r} (places count from 1): {has}")


def _columns_of(part: str, names: list[str], width: int) -> Sequence[int]:
    if places := _POSITIONS.fullmatch(part):
        first = int(places[1])
        last = int(places[3] or width) if places[2] else first
        return range(first - 1, last) if 1 <= first <= last <= width else ()
    if part and names.count(part) > 1:
        raise FileError(f"several columns are named {part!r}; pick by place, counting from 1")
    return [names.index(part)] if part and part in names else ()


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:_MOST_LISTED])
    return shown + (", …" if len(names) > _MOST_LISTED else "")


def check_not_missing(row: Row, columns: Sequence[int], width: int) -> None:
    """A first row that has its label and no values looks like a header."""
    place, cells = row
    for column in columns if len(cells) >= width else ():
        if not cells[column] or _MISSING.fullmatch(cells[column]):
            raise FileError(
                f"line {place}, column {column + 1}: the value is missing; if the line is a title, "
                "start it with #"
            )


def check_titles(above: list[Row], width: int, has_fractions: bool, delimiter: str) -> None:
    """Make sure that no damaged row is passed over as a title."""
    for place, cells in above:
        filled = [cell for cell in cells if cell] or [""]
        numbers = [cell for cell in filled if number(cell) is not None]
        # "Scan 12" or "Samples, 2024" is a title, unless the data too is whole numbers in cells.
        is_worded = filled[0].replace(" ", "").isalpha() and not _MISSING.fullmatch(filled[0])
        if (
            is_worded
            and len(numbers) == 1
            and numbers[0].isdigit()
            and (delimiter == " " or has_fractions)
        ):
            continue
        begins_so = _STARTS_LIKE_NUMBER.match(filled[0]) or _MISSING.fullmatch(filled[0])
        is_like_a_row = len(filled) == width and (begins_so or 2 * len(numbers) >= width)
        if is_like_a_row or filled[0] in numbers:
            bad = next((cell for cell in filled if number(cell) is None), filled[0])
            raise FileError(
                f"line {place}: {bad[:40]!r} is not a number; if the line is a title, "
                "start it with #"
            )
