"""From bytes to lines, and from one cell to one number."""

import codecs
import re

from tlambda._files.variable import FileError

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

# Not comments: a spreadsheet's "#N/A" or "#DIV/0!", old C's "1.#INF", and the numbers in "5% 6%".
_COMMENT = re.compile(
    r"""^\s*"?\s*(?:%|//|!).*
    | \s*\#(?!N/[A-Z]|NV\b|[A-Z/0]+[!?]|IN[DF]|[QS]NAN).*
    | \s*(?:%|//|(?<![A-Z0])!)(?=.*[A-Za-z]{2}).*
    | \s(?://|!|%(?![^%]*%|\s*[,;]|\s*$)).*""",
    re.VERBOSE,
)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw:
        odd, even = raw[1::2].count(0), raw[::2].count(0)
        if max(odd, even) > len(raw) // 4:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise FileError(f"it is not valid {encoding} at byte {error.start}") from None
        # Code pages agree on digits and signs, so the choice can only garble a title.
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if re.search(r"[\x00-\x08\x0e-\x1a]", text):
        raise FileError("it is neither text nor a .npy, .npz, .mat or HDF5 file")
    return text


def all_lines(text: str) -> list[str]:
    return re.split("\r\n|[\r\n\x85\u2028\u2029]", text)


def content_lines(text: list[str]) -> list[tuple[int, str]]:
    """The numbered lines that hold something, without comments."""
    lines = []
    for number, line in enumerate(text, 1):
        if any(mark in line for mark in "#%/!"):
            line = _COMMENT.sub("", line)
        if re.search(r'[^\s,;"]', line):
            line = _SPACED_COMPLEX.sub(r"\1", line.replace("\u2212", "-"))
            line = _LONE_COMPLEX.sub(r"\1", line)
            lines.append((number, _PAIR.sub(r"\1+\2j", line) if "(" in line else line))
    return lines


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
