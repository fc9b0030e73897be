"""Delimited text as people save it. What could be read in two ways is refused, not guessed."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

from tlambda._files.precision import Rounding
from tlambda._files.text_cells import all_lines, content_lines, decode, number
from tlambda._files.variable import FileError
from tlambda._machine import format_bytes
from tlambda._types import Array

LARGEST_TEXT = 256 << 20

Lines: TypeAlias = list[tuple[int, str]]
Rows: TypeAlias = list[tuple[int, list[str]]]

_MISSING = re.compile(r"n/?a|null|none|missing|#.*|[-?.*]{1,2}", re.IGNORECASE)
_STARTS_LIKE_NUMBER = re.compile(r"[-+–(\[<>~$]*[.,]?\d")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}\{mark}\d{{3}}") for mark in ",."}
_CHOOSE = "say which with --decimal comma or --decimal point"


@dataclass(frozen=True)
class Table:
    """Rows × columns, and the lines above them, comments included."""

    values: Array
    header: tuple[str, ...]
    rounding: Rounding


def read_text(path: Path, decimal: str | None = None) -> Table:
    if (size := path.stat().st_size) > LARGEST_TEXT:
        raise FileError(
            f"it is {format_bytes(size)} of text, over the limit of {format_bytes(LARGEST_TEXT)}; "
            "save it as .npy or HDF5"
        )
    return parse_table(path.read_bytes(), decimal)


def parse_table(raw: bytes, decimal: str | None = None) -> Table:
    """`decimal` is "point", "comma", or None where the text must show which it uses."""
    text = decode(raw)
    if text.startswith("# Created by Octave") and text.count("# name:") > 1:
        raise FileError("it is Octave's text format with several variables; save it with -v7")
    raw_lines = all_lines(text)
    lines = content_lines(raw_lines)
    first = next((i for i, (_, line) in enumerate(lines) if _is_all_numbers(line)), None)
    if first is None:
        if not lines:
            raise FileError("it holds no numbers")
        # Nothing is sound, so let the last line say what is wrong.
        _values(_without_margins(_split(lines[-1:], _likely_delimiter(lines[-1:]))))
        raise FileError("it holds no row of numbers")
    above, body = lines[:first], lines[first:]
    delimiter = _delimiter(above, body, decimal)
    padded = _split(body, delimiter)
    rows = _without_margins(padded)
    values = _values(rows)
    _check_decimal_marks(rows, delimiter, decimal)
    _check_header(_split(above, delimiter), padded[0], values, delimiter)
    rounding = Rounding([cell for _, cells in rows[:50] for cell in cells[:50]], values)
    return Table(values, tuple(filter(str.strip, raw_lines[: body[0][0] - 1])), rounding)


def _is_all_numbers(line: str) -> bool:
    return any(
        all(number(word) is not None for word in words if word) and any(words)
        for words in (re.split(r'[\s;"]+', line), re.split(r'[\s;,"]+', line))
    )


def _split(lines: Lines, delimiter: str) -> Rows:
    rows = []
    for place, line in lines:
        if delimiter != ";":
            line = re.sub(r";\s*$", "", line)  # as rows end in MATLAB
        if delimiter == " ":
            line = re.sub(r"[ \t]+", " ", line.strip())
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise FileError(f"line {place}: {error}") from None
        rows.append((place, [cell.strip() for cell in cells]))
    return rows


def _likely_delimiter(body: Lines) -> str:
    unquoted = "\n".join(re.sub(r'"[^"]*"', "quoted", line) for _, line in body)
    if re.search(r";[^\n]*\S", unquoted) or (
        ";" in unquoted and not re.search(r"\S[ \t,]+\S", unquoted)
    ):
        return ";"
    if re.search(r",(?!\d)|(?<!\d),|,\d+[,.]|\.\d*,", unquoted):  # No decimal comma is like that.
        return ","
    if "\t" in unquoted and not re.search(r"\S +\S", unquoted):
        return "\t"
    return " "


def _delimiter(above: Lines, body: Lines, decimal: str | None) -> str:
    if above and (declared := re.fullmatch(r'"?sep=(.)"?', above[0][1].strip(" "))):
        return declared[1]
    delimiter = _likely_delimiter(body)
    body = [(place, line.strip().rstrip(";")) for place, line in body]
    with_comma = [entry for entry in body if "," in entry[1] and '"' not in entry[1]]
    if delimiter in ",;" or not with_comma or any(len(line.split()) > 1 for _, line in body):
        return delimiter
    # Every line is like "1,5": one number, or two.
    if any(number(line.strip()) is None for _, line in with_comma):
        return ","
    if decimal:
        return "," if decimal == "point" else " "
    if any(re.search(r",0\d|^\s*-0,", line) for _, line in with_comma):  # No integer is like that.
        return " "
    if above and re.fullmatch(r"[^,\s]+, ?[^,\s]+", above[-1][1].strip()):
        return ","
    place, line = with_comma[0]
    raise FileError(
        f"line {place}: {line.strip()!r} could be one number with a decimal comma, or two "
        f"numbers; {_CHOOSE}"
    )


def _without_margins(rows: Rows) -> Rows:
    """Drop the columns at either side that are empty in every row."""
    left = min(next((i for i, cell in enumerate(cells) if cell), 0) for _, cells in rows)
    width = max(i + 1 for _, cells in rows for i, cell in enumerate(cells) if cell or i == left)
    return [(place, cells[left:width]) for place, cells in rows]


def _values(rows: Rows) -> Array:
    table = []
    first, width = rows[0][0], len(rows[0][1])
    for place, cells in rows:
        values = [number(cell) for cell in cells]
        if None in values:
            column = values.index(None)
            fault = (
                f"{cells[column][:40]!r} is not a number" if cells[column] else "the cell is empty"
            )
            raise FileError(f"line {place}, column {column + 1}: {fault}")
        if len(values) != width:
            raise FileError(
                f"line {place} has {len(values)} cell(s), but line {first} has {width}: "
                "a cell is empty, or the rows differ in length"
            )
        table.append(values)
    return np.array(table)


def _check_decimal_marks(rows: Rows, delimiter: str, decimal: str | None) -> None:
    having = {
        mark: [(place, cell) for place, cells in rows for cell in cells if mark in cell]
        for mark in ",."
    }
    for mark, name in ((",", "comma"), (".", "point")):
        if not having[mark]:
            continue
        place, cell = having[mark][0]
        if decimal not in (None, name):
            raise FileError(f"line {place}: {cell!r} has a {name}, which is not the decimal mark")
        if mark == "," and having["."]:
            raise FileError(
                f"line {place}: {cell!r} has a decimal comma, but line {having['.'][0][0]} has "
                f"a point in {having['.'][0][1]!r}; write all numbers alike, without grouping"
            )
        # A point groups thousands only in the locales that separate cells by semicolons.
        may_group = decimal is None and (mark == "," or delimiter == ";")
        if may_group and all(_GROUPED[mark].fullmatch(cell) for _, cell in having[mark]):
            raise FileError(
                f"line {place}: the {name} in {cell!r} could mark decimals or thousands; "
                f"if decimals, pass --decimal {name}"
            )


def _check_header(above: Rows, first: tuple[int, list[str]], values: Array, delimiter: str) -> None:
    """Make sure that no damaged row is passed over as a title, and no header taken for a row."""
    width, filled, has_fractions = values.shape[1], [], (np.round(values) != values).any()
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
            bad = next((cell for cell in filled if cell not in numbers), filled[0])
            raise FileError(
                f"line {place}: {bad[:40]!r} is not a number; if the line is a title, "
                "start it with #"
            )
    place, cells = first
    if delimiter != " " and width < len(filled) == len(cells) and not cells[-1]:
        raise FileError(f"line {place}, column {len(cells)}: the cell is empty")
    if width > 2 and cells == [*map(str, range(width))] and has_fractions:
        raise FileError(
            f"line {place} only counts from 0, like a header of column numbers; if it is one, "
            "start it with #, and if not, write 0.0"
        )
