"""Where the numbers of a text begin, what separates them, and which mark is the decimal one."""

import re
from collections.abc import Iterable

from tlambda._files.text_cells import Lines, content_lines, number, split
from tlambda._files.text_stream import Block
from tlambda._files.variable import FileError

_SEEN_OF_A_LINE = 4096
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}\{mark}\d{{3}}") for mark in ",."}
_MARK_NAMES = {",": "comma", ".": "point"}
_TELLS_MORE_THAN_PAIRS = re.compile(r"[^-\d,\n]|,0\d|,-|-0,")


def _start(line: str) -> str:
    """Enough whole cells of a long line to show how it is written."""
    if len(line) <= _SEEN_OF_A_LINE:
        return line
    return line[: max(line.rfind(mark, 0, _SEEN_OF_A_LINE) for mark in ",;\t ")].rstrip(",;\t ")


def is_all_numbers(line: str) -> bool:
    line = _start(line)
    return any(
        all(number(word) is not None for word in words if word) and any(words)
        for words in (re.split(r'[\s;"]+', line), re.split(r'[\s;,"]+', line))
    )


def labelled_start(lines: Lines) -> tuple[int, str]:
    """The first row and the delimiter of a table in which every row also holds text."""
    for delimiter in "\t;, ":
        last = next(split(lines[-1:], delimiter))[1]
        if any(number(cell) is not None for cell in last):
            for first, (_, cells) in enumerate(split(lines, delimiter)):
                if len(cells) == len(last) and any(number(cell) is not None for cell in cells):
                    return first, delimiter
    place, cells = next(split(lines[-1:], _likely_delimiter(lines[-1:])))
    column, cell = next((i, cell) for i, cell in enumerate(cells, 1) if cell)
    raise FileError(f"it holds no row of numbers: line {place}, column {column} is {cell[:40]!r}")


def _likely_delimiter(body: Lines) -> str:
    unquoted = "\n".join(_start(re.sub(r'"[^"]*"', "quoted", line)) for _, line in body)
    if re.search(r";[^\n]*\S", unquoted) or (
        ";" in unquoted and not re.search(r"\S[ \t,]+\S", unquoted)
    ):
        return ";"
    if re.search(r",(?!\d)|(?<!\d),|,\d+[,.]|\.\d*,", unquoted):  # No decimal comma is like that.
        return ","
    if "\t" in unquoted and not re.search(r"\S +\S", unquoted):
        return "\t"
    return " "


def find_delimiter(above: Lines, body: Lines, decimal: str | None, whole: Iterable[Block]) -> str:
    """`body` is the first rows. The `whole` text is looked at only if they leave it open."""
    if above and (declared := re.fullmatch(r'"?sep=(.)"?', above[0][1].strip(" "))):
        return declared[1]
    if delimiter := _shown_delimiter(body, decimal):
        return delimiter
    for block in whole:
        if _TELLS_MORE_THAN_PAIRS.search(block.text):
            later = [line for line in content_lines(block) if line[0] > body[-1][0]]
            if delimiter := _shown_delimiter(body + later, decimal):
                return delimiter
    if above and re.fullmatch(r"[^,\s]+, ?[^,\s]+", above[-1][1].strip()):
        return ","
    place, line = next(entry for entry in body if "," in entry[1])
    raise FileError(
        f"line {place}: {line.strip().rstrip(';')!r} could be one number with a decimal comma, or "
        "two numbers; say which with --decimal comma or --decimal point"
    )


def _shown_delimiter(body: Lines, decimal: str | None) -> str | None:
    if (delimiter := _likely_delimiter(body)) in ",;":
        return delimiter
    lines = [_start(line).strip().rstrip(";") for _, line in body]
    with_comma = [line for line in lines if "," in line and '"' not in line]
    if not with_comma or any(len(line.split()) > 1 for line in lines):
        return delimiter
    # Every line is like "1,5": one number, or two.
    if any(number(line.strip()) is None for line in with_comma):
        return ","
    if decimal:
        return "," if decimal == "point" else " "
    is_no_integer = any(re.search(r",0\d|^\s*-0,", line) for line in with_comma)
    return " " if is_no_integer else None


class DecimalMarks:
    """Sees to it that a text keeps to one decimal mark, and that this cannot group thousands."""

    def __init__(self, delimiter: str, decimal: str | None) -> None:
        self._decimal, self._delimiter = decimal, delimiter
        self._first: dict[str, tuple[int, str]] = {}
        self._settled: set[str] = set()

    def note(self, mark: str, cells: Iterable[tuple[int, str]]) -> None:
        """Look for `mark` in only as many of the cells, each with its line, as it takes."""
        if mark in self._settled:
            return
        # A point groups thousands only in the locales that separate cells by semicolons.
        may_group = self._decimal is None and (mark == "," or self._delimiter == ";")
        for place, cell in cells:
            if mark in cell:
                self._first.setdefault(mark, (place, cell))
                if not (may_group and _GROUPED[mark].fullmatch(cell)):
                    self._settled.add(mark)
                    return

    def check(self) -> None:
        for mark, name in _MARK_NAMES.items():
            if mark not in self._first:
                continue
            place, cell = self._first[mark]
            if self._decimal not in (None, name):
                raise FileError(
                    f"line {place}: {cell!r} has a {name}, which is not the decimal mark"
                )
            if mark == "," and (point := self._first.get(".")):
                raise FileError(
                    f"line {place}: {cell!r} has a decimal comma, but line {point[0]} has a point "
                    f"in {point[1]!r}; write all numbers alike, without grouping"
                )
            if mark not in self._settled:
                raise FileError(
                    f"line {place}: the {name} in {cell!r} could mark decimals or thousands; "
                    f"if decimals, pass --decimal {name}"
                )
