"""Matrix Market files, through SciPy."""

import functools
import io
import re
from pathlib import Path
from typing import Any

from tlambda._files.precision import Rounding
from tlambda._files.text_stream import whole_text
from tlambda._files.variable import FileError, Variable, check_size

SIGNATURE = re.compile(rb"\s*%%?MatrixMarket", re.IGNORECASE)
# SciPy reads as much of a cell as is a number: 1 for "1,5" or for "1D3".
_FOREIGN = re.compile(r"[^-+.\deE\s]+")
_LINES_SEEN = 500
_COMMENT = re.compile(r"^[ \t]*%.*", re.MULTILINE)


def matrix_market_variables(path: Path) -> dict[str, Variable]:
    from scipy.io import mminfo

    banner, _, body = whole_text(path).lstrip().partition("\n")
    body = _COMMENT.sub("", body) if "%" in body else body
    for found in _FOREIGN.finditer(body):
        if found[0].lower() not in ("nan", "inf", "infinity"):
            line = body.count("\n", 0, found.start()) + 2
            raise FileError(f"line {line}: {found[0][:40]!r} has no place in Matrix Market numbers")
    content = f"{banner}\n{body}\n".encode()
    rows, columns, entries, form, field, _ = mminfo(io.BytesIO(content))
    if field == "integer" and "." in body:
        raise FileError("its header says that it holds integers, but it holds fractions")
    start = body.lstrip()[: _LINES_SEEN << 10].split("\n")[:_LINES_SEEN]
    lines = [line.split() for line in start[1:] if line.strip()]
    places = 2 * (form == "coordinate")
    width = places + {"complex": 2, "pattern": 0}.get(field, 1)
    if odd := next((cells for cells in lines if len(cells) != width), None):
        raise FileError(f"its header calls for {width} cells a line, not {' '.join(odd)[:60]!r}")
    check_size((entries,), 1, held=4 * len(content), streamed=True)
    check_size((max(entries, rows),), 16 if form == "array" else 32, streamed=False)
    load = functools.partial(_read, content)
    rounding = functools.partial(Rounding, [cell for cells in lines for cell in cells[places:]])
    return {"matrix": Variable((rows, columns), load, rounding=rounding)}


def _read(content: bytes) -> Any:
    from scipy.io import mmread

    matrix = mmread(io.BytesIO(content))
    return matrix.tocsr() if hasattr(matrix, "tocsr") else matrix
