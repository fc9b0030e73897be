"""From a file's bytes, packed or not and in any encoding, to blocks of whole lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from tlambda._files.variable import FileError
from tlambda._machine import format_bytes

LONGEST_LINE = 256 << 20
_BLOCK = 1 << 16

_PACKED = ((rb"\x1f\x8b", gzip), (rb"BZh\d1AY", bz2), (rb"\xfd7zXZ", lzma))
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Code pages agree on digits and signs, so taking what is not UTF-8 as 1252 can only garble a title.
_PLAINER = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_PLAINER |= {0xFEFF: "", 0x2212: "-", 0x85: "\n", 0x2028: "\n", 0x2029: "\n"}
_UNUSUAL = re.compile(f"[{''.join(map(chr, _PLAINER))}]")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a]")


class Block(NamedTuple):
    first_line: int
    text: str


def unpacked(path: Path) -> Any:
    """The file, open for reading bytes, without its gzip, bzip2 or xz wrapping."""
    with path.open("rb") as file:
        start = file.read(8)
    packer = next((module for magic, module in _PACKED if re.match(magic, start)), io)
    return packer.open(path, "rb")


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    odd, even = start[1::2].count(0), start[::2].count(0)
    if max(odd, even) > len(start) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def blocks(path: Path) -> Generator[Block, None, None]:
    """Lines end in \\n, whatever they did in the file."""
    with unpacked(path) as file:
        encoding = _encoding(file.read(4096))
        file.seek(0)
        errors = "surrogateescape" if encoding == "utf-8" else "strict"
        with io.TextIOWrapper(file, encoding, errors) as reader:
            try:
                yield from _blocks(reader)
            except UnicodeDecodeError:
                raise FileError(f"it is not valid {encoding} text") from None


def _blocks(reader: io.TextIOWrapper) -> Iterator[Block]:
    line = 1
    while text := reader.read(_BLOCK).rstrip("\x1a"):
        if line == 1:
            require_text(text)
        text += reader.readline(LONGEST_LINE).rstrip("\x1a")
        if len(text) > LONGEST_LINE:
            raise FileError(f"a line is over {format_bytes(LONGEST_LINE)}; save it as .npy or HDF5")
        if not text.isascii():
            text = _UNUSUAL.sub(lambda found: _PLAINER[ord(found[0])], text)
        yield Block(line, text)
        line += text.count("\n")


def from_line(parts: Iterable[Block], line: int) -> Iterator[Block]:
    for block in parts:
        if (skipped := line - block.first_line) <= 0:
            yield block
        elif block.text.count("\n") >= skipped:
            yield Block(line, block.text.split("\n", skipped)[-1])


def require_text(text: str) -> None:
    if _CONTROL.search(text):
        raise FileError("it is neither text nor in one of the formats that --help lists")
