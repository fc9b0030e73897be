"""Octave's own text format, which its `save` writes by default."""

import functools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tlambda._files.precision import Rounding, first_numbers
from tlambda._files.text_stream import whole_text
from tlambda._files.variable import FileError, Variable, check_size
from tlambda._types import Array, Shape

SIGNATURE = re.compile(rb"\s*(?:[#%][^\n]*\n\s*)*?[#%] name: [^\n]*\n[#%] type: ")
_NAME = re.compile(r"^[#%] name: (.*)\n(?=[#%] type: )", re.MULTILINE)
_KEYS = re.compile(r"(?:[#%].*\n)*")
_NUMERIC = re.compile(
    r"(?:(?:float|sparse|complex|bool|u?int\d+|diagonal) )*(?:matrix|scalar)|bool|(?:double_)?range"
)


@dataclass(frozen=True)
class _Entry:
    name: str
    keys: dict[str, str]
    body: str

    @property
    def kind(self) -> str:
        return self.keys["type"].removeprefix("global ")

    @property
    def shape(self) -> Shape:
        if "ndims" in self.keys:
            return tuple(map(int, self.body.partition("\n")[0].split()))
        return int(self.keys.get("rows", 1)), int(self.keys.get("columns", 1))


def octave_variables(path: Path) -> dict[str, Variable]:
    """The variables, with the fields of a single struct as ``name.field``."""
    parts = _NAME.split(whole_text(path))
    entries = (_entry(name, text) for name, text in zip(parts[1::2], parts[2::2], strict=True))
    found: dict[str, Variable] = {}
    for entry in entries:
        found |= _with_members(entry, entries)
    return found


def _entry(name: str, text: str) -> _Entry:
    head = _KEYS.match(text)
    assert head
    keys = dict(re.findall(r"(\w+): *(.*?) *$", head[0], re.MULTILINE))
    return _Entry(name.strip(), keys, text[head.end() :])


def _with_members(entry: _Entry, following: Iterator[_Entry]) -> dict[str, Variable]:
    """A container's members follow it, with nothing but their count to mark the last."""
    count = 0
    if entry.kind == "cell":
        count = math.prod(entry.shape)
    elif entry.kind in ("struct", "scalar struct", "class"):
        length = re.search(r"length: *(\d+)", entry.body)
        count = int(length[1] if length else entry.keys["length"])
    members: dict[str, Variable] = {}
    for _ in range(count):
        members |= _with_members(next(following), following)
    if entry.kind == "scalar struct":
        return {f"{entry.name}.{name}": member for name, member in members.items()}
    if not _NUMERIC.fullmatch(entry.kind):
        return {entry.name: Variable.other(f"an Octave {entry.kind}")}
    rounding = functools.partial(Rounding, first_numbers(_numbers_text(entry)))
    return {entry.name: Variable(entry.shape, functools.partial(_read, entry), rounding=rounding)}


def _numbers_text(entry: _Entry) -> str:
    return entry.body.partition("\n")[2] if "ndims" in entry.keys else entry.body


def _numbers(entry: _Entry, count: int) -> Array:
    text = _numbers_text(entry).replace("NA", "nan")
    if "#" in text:
        text = re.sub("#.*", "", text)
    try:
        values = np.fromstring(text.translate(str.maketrans("(,)", "   ")).strip(), sep=" ")
    except ValueError:
        raise FileError(f"{entry.name!r} has a cell that is not a number") from None
    if values.size != count:
        raise FileError(f"{entry.name!r} has {values.size} numbers, but its header says {count}")
    return values


def _read(entry: _Entry) -> Any:
    shape, words = entry.shape, entry.kind.split()
    dtype, parts = (complex, 2) if "complex" in words else (float, 1)
    if "sparse" in words:
        from scipy.sparse import csr_array

        table = _numbers(entry, int(entry.keys["nnz"]) * (2 + parts)).reshape(-1, 2 + parts)
        check_size((shape[0],), 8, streamed=False)
        places = table[:, :2].T.astype(np.int64) - 1
        return csr_array((table[:, 2:].copy().view(dtype)[:, 0], tuple(places)), shape=shape)
    if entry.kind.endswith("range"):
        base, limit, step = _numbers(entry, 3)
        count = int(limit) if step == 0 else max(0, math.floor((limit - base) / step + 1e-10) + 1)
        check_size((count,), 8, streamed=False)
        return base + step * np.arange(count)[None]
    check_size(shape, 8 * parts, streamed=False)
    if "diagonal" in words:
        matrix = np.zeros(shape, dtype)
        np.fill_diagonal(matrix, _numbers(entry, min(shape) * parts).view(dtype))
        return matrix
    values = _numbers(entry, math.prod(shape) * parts).view(dtype)
    return values.reshape(shape, order="F" if "ndims" in entry.keys else "C")
