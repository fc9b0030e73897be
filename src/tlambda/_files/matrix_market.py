"""Matrix Market files, through SciPy.

Its reader takes as much of a line as is numbers, such as 1 for "1,5". So the text is checked first.
"""

import contextlib
import functools
import io
import re
from pathlib import Path
from typing import Any

from tlambda._files.precision import Rounding
from tlambda._files.text_stream import blocks
from tlambda._files.variable import FileError, Variable, check_size
from tlambda._machine import require_memory

SIGNATURE = re.compile(rb"\s*%%?MatrixMarket", re.IGNORECASE)
_PLAIN = b"0123456789+-.eE \t\n"
_FOREIGN = re.compile(r"[^-+.0-9eE \t\n]+")
_COMMENT = re.compile(r"^[ \t]*%.*", re.MULTILINE)
_LINES_SEEN = 500


def matrix_market_variables(path: Path) -> dict[str, Variable]:
    from scipy.io import mminfo

    content = _checked_text(path)
    rows, columns, entries, form, field, _ = mminfo(io.BytesIO(content))
    if field == "integer" and b"." in content:
        raise FileError("its header says that it holds integers, but it holds fractions")
    start = content[: _LINES_SEEN << 10].decode().split("\n")
    lines = [line.split() for line in start if line.strip()][2:_LINES_SEEN]
    places = 2 * (form == "coordinate")
    width = places + {"complex": 2, "pattern": 0}.get(field, 1)
    if odd := next((cells for cells in lines if len(cells) != width), None):
        raise FileError(f"its header calls for {width} cells a line, not {' '.join(odd)[:60]!r}")
    check_size((entries,), 1, held=4 * len(content), streamed=True)
    check_size((max(entries, rows),), 16 if form == "array" else 32, streamed=False)
    rounding = functools.partial(Rounding, [cell for cells in lines for cell in cells[places:]])
    return {
        "matrix": Variable((rows, columns), functools.partial(_read, content), rounding=rounding)
    }


def _checked_text(path: Path) -> bytes:
    """The banner and the numbers, in ASCII."""
    content = io.BytesIO()
    with contextlib.closing(blocks(path)) as parts:
        for count, (line, text) in enumerate(parts):
            if count == 0:
                content.write(text.lstrip().partition("\n")[0].encode())
            elif count % 256 == 0:
                require_memory(2 * content.tell(), f"reading it as far as line {line}")
            text = _COMMENT.sub("", text) if "%" in text else text
            content.write(plain := text.encode())
            for found in _FOREIGN.finditer(text) if plain.translate(None, _PLAIN) else ():
                if found[0].lower() not in ("nan", "inf", "infinity"):
                    line += text.count("\n", 0, found.start())
                    raise FileError(f"line {line}: {found[0][:40]!r} has no place in its numbers")
    content.write(b"\n")
    return content.getvalue()


def _read(content: bytes) -> Any:
    from scipy.io import mmread

    matrix = mmread(io.BytesIO(content))
    return matrix.tocsr() if hasattr(matrix, "tocsr") else matrix
