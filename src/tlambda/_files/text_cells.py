"""From a block of text to lines, from a line to cells, and from a cell to a number."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import TypeAlias

from tlambda._files.text_stream import Block
from tlambda._files.variable import FileError

Lines: TypeAlias = list[tuple[int, str]]
Row: TypeAlias = tuple[int, list[str]]

_FILLED = re.compile(r'[^\s,;"]')
_UNSIGNED = r"(?:(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[edq][+-]?\d+)?|inf(?:inity)?|nan)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.ASCII)
_COMPLEX = re.compile(rf"(?:([+-]?{_UNSIGNED}) *(?=[+-]))?(\+?-?) *({_UNSIGNED})?\*?[ij]", re.ASCII)
_TRUTH = {"true": 1.0, "false": 0.0}
_TO_PYTHON = str.maketrans("dq,", "ee.")

# MATLAB's "1 + 2i" and Fortran's "(1.0, 2.0)", which hold what would otherwise split cells.
_SPACED_COMPLEX = re.compile(rf"(?<=[\d.]) +([+-]) +(?={_UNSIGNED}[ij])", re.IGNORECASE)
_PLAIN = r"[+-]?[\d.]+(?:[edq][+-]?\d+)?"
_PAIR = re.compile(rf"\( *({_PLAIN}) *, *\+?({_PLAIN}) *\)", re.IGNORECASE)

_LONE_COMPLEX = re.compile(rf"^(\s*{_PLAIN}) +(?=[+-]{_PLAIN}[ij]\s*$)", re.IGNORECASE)

# Julia's "1.0 + 2.0im", and "1.0f0 + 2.0f0im" in single precision.
_JULIA_UNIT = re.compile(r"(?<=[\d*])im\b")
_JULIA_SINGLE = re.compile(r"(\.\d+)f(?=-?\d)")

# Not comments: a spreadsheet's "#N/A" or "#DIV/0!", old C's "1.#INF", and the numbers in "5% 6%".
_COMMENT = re.compile(
    r"""^\s*"?\s*(?:%|//|!).*
    | \s*\#(?!N/[A-Z]|NV\b|[A-Z/0]+[!?]|IN[DF]|[QS]NAN).*
    | \s*(?:%|//|(?<![A-Z0])!)(?=.*[A-Za-z]{2}).*
    | \s(?://|!|%(?![^%]*%|\s*[,;]|\s*$)).*""",
    re.VERBOSE,
)


def content_lines(block: Block) -> Iterator[tuple[int, str]]:
    """The numbered lines that hold something, without comments."""
    text = block.text
    has_comments = may_have_comments(text)
    may_be_complex = any(letter in text for letter in "ijIJ(")
    for place, line in enumerate(text.split("\n"), block.first_line):
        if has_comments and may_have_comments(line):
            line = _COMMENT.sub("", line)
        if _FILLED.search(line):
            yield place, _with_plain_complex(line) if may_be_complex else line


def may_have_comments(text: str) -> bool:
    return "#" in text or "%" in text or "!" in text or "//" in text


def _with_plain_complex(line: str) -> str:
    if "im" in line:
        line = _JULIA_UNIT.sub("i", _JULIA_SINGLE.sub(r"\1e", line))
    if " " in line:
        line = _LONE_COMPLEX.sub(r"\1", _SPACED_COMPLEX.sub(r"\1", line))
    return _PAIR.sub(r"\1+\2j", line) if "(" in line else line


def split(lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    for place, line in lines:
        if delimiter != ";" and line.rstrip().endswith(";"):  # as rows end in MATLAB
            line = line.rstrip()[:-1]
        if delimiter == " ":
            line = line.strip().replace("\t", " ")
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise FileError(f"line {place}: {error}") from None
        yield place, [*map(str.strip, cells)]


def number(cell: str) -> float | complex | None:
    """The value of a cell, with a comma or a point as its decimal mark; None if it has none."""
    cell = cell.lower()
    if cell[:1] == "(" and cell[-2:] in ("i)", "j)"):  # A real one may be an accountant's minus.
        cell = cell[1:-1].strip()
    if _REAL.fullmatch(cell):
        return float(cell.translate(_TO_PYTHON))
    # A lone "i" or "j" is a column's name.
    if cell not in ("i", "j") and (parts := _COMPLEX.fullmatch(cell)):
        real, sign, imag = (part.translate(_TO_PYTHON) for part in parts.groups(""))
        size = float(imag or 1)
        return complex(float(real or 0), -size if "-" in sign else size)
    return _TRUTH.get(cell)
