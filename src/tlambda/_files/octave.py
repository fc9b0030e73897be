"""Octave's own text format, which its `save` writes by default."""

import contextlib
import functools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tlambda._files.precision import Rounding
from tlambda._files.text_stream import blocks, from_line
from tlambda._files.variable import FileError, Variable, check_size
from tlambda._types import Array, Shape

SIGNATURE = re.compile(rb"\s*(?:[#%][^\n]*\n\s*)*?[#%] name: [^\n]*\n[#%] type: ")
_NAME = re.compile(r"^[#%] name: (.*)\n?", re.MULTILINE)
_KEY = re.compile(r"^[#%] (\w+): *(.*?) *$", re.MULTILINE)
_COMMENT = re.compile(r"[#%].*")
_AS_SPACES = str.maketrans("(,)", "   ")
_START = 20_000
_NUMERIC = re.compile(
    r"(?:(?:float|sparse|complex|bool|u?int\d+|diagonal) )*(?:matrix|scalar)|bool|(?:double_)?range"
)


@dataclass
class _Entry:
    """A variable whose keys and numbers begin at `line`. Only their `start` is kept."""

    path: Path
    name: str
    line: int
    start: str = ""

    @functools.cached_property
    def keys(self) -> dict[str, str]:
        return dict(_KEY.findall(self.start))

    @property
    def kind(self) -> str:
        return self.keys["type"].removeprefix("global ")

    @property
    def first_lines(self) -> list[str]:
        return _COMMENT.sub("", self.start).strip().split("\n")

    @property
    def shape(self) -> Shape:
        if "ndims" in self.keys:
            return tuple(map(int, self.first_lines[0].split()))
        return int(self.keys.get("rows", 1)), int(self.keys.get("columns", 1))


def octave_variables(path: Path) -> dict[str, Variable]:
    """The variables, with the fields of a single struct as ``name.field``."""
    entries = (entry for entry in _entries(path) if "type" in entry.keys)
    found: dict[str, Variable] = {}
    for entry in entries:
        found |= _with_members(entry, entries)
    return found


def _entries(path: Path) -> list[_Entry]:
    entries = [_Entry(path, "", 0)]  # For the title.
    for line, text in blocks(path):
        before, *rest = _NAME.split(text) if " name: " in text else [text]
        entries[-1].start += before[: _START - len(entries[-1].start)]
        for name, body in zip(rest[::2], rest[1::2], strict=True):
            line += before.count("\n") + 1
            entries.append(_Entry(path, name.strip(), line, body[:_START]))
            before = body
    return entries


def _with_members(entry: _Entry, following: Iterator[_Entry]) -> dict[str, Variable]:
    """A container's members follow it, with nothing but their count to mark the last."""
    count = 0
    if entry.kind == "cell":
        count = math.prod(entry.shape)
    elif entry.kind in ("struct", "scalar struct", "class"):
        count = int(entry.keys["length"])
    members: dict[str, Variable] = {}
    for _ in range(count):
        members |= _with_members(next(following), following)
    if entry.kind == "scalar struct":
        return {f"{entry.name}.{name}": member for name, member in members.items()}
    if not _NUMERIC.fullmatch(entry.kind):
        return {entry.name: Variable.other(f"an Octave {entry.kind}")}
    cells = " ".join(entry.first_lines["ndims" in entry.keys :]).translate(_AS_SPACES).split()
    rounding = functools.partial(Rounding, cells)
    return {entry.name: Variable(entry.shape, functools.partial(_read, entry), rounding=rounding)}


def _numbers(entry: _Entry, count: int) -> Array:
    sizes = int(entry.keys.get("ndims", 0))  # They come first, like the numbers.
    check_size((count,), 8, streamed=False)
    values, found = np.empty(sizes + count), 0
    with contextlib.closing(blocks(entry.path)) as parts:
        for _, text in from_line(parts, entry.line):
            text, *others = _NAME.split(text, 1) if " name: " in text else [text]
            text = _COMMENT.sub("", text) if "#" in text or "%" in text else text
            try:
                new = np.fromstring(
                    text.replace("NA", "nan").translate(_AS_SPACES).strip(), sep=" "
                )
            except ValueError:
                raise FileError(f"{entry.name!r} has a cell that is not a number") from None
            values[found : found + new.size] = new[: max(0, values.size - found)]
            found += new.size
            if others:
                break
    if found != values.size:
        raise FileError(f"{entry.name!r} has {found - sizes} numbers, but its header says {count}")
    return values[sizes:]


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
    if "diagonal" in words:
        check_size(shape, 8 * parts, streamed=False)
        matrix = np.zeros(shape, dtype)
        np.fill_diagonal(matrix, _numbers(entry, min(shape) * parts).view(dtype))
        return matrix
    values = _numbers(entry, math.prod(shape) * parts).view(dtype)
    return values.reshape(shape, order="F" if "ndims" in entry.keys else "C")
