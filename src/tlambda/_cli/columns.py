"""Complex data that is stored as two real columns: real and imaginary parts, or polar ones."""

import dataclasses
import re
from argparse import Namespace

import numpy as np

from tlambda import _checks
from tlambda._files.source import Source
from tlambda._files.variable import FileError
from tlambda._types import Array, Shape

_WORD = re.compile(r"[A-Z]?[a-zà-ÿ]+|[A-Z]+(?![a-z])|[θφϕρ°]")
_ROLES = {
    "real": re.compile(r"re|real\w*|r[eé]el\w*"),
    "imaginary": re.compile(r"im|imag|imagin[aä]\w*"),
    "modulus": re.compile(r"mag|magnitude|abs|amp(litude)?|mod|modul(us|e)|betrag|radius|rho|ρ"),
    "angle": re.compile(r"phase|phi|angle|arg|argument|theta|winkel|[θφϕ]"),
    "axis": re.compile(r"index|idx|freq|frequency|time"),
}
_CARTESIAN, _POLAR = ("real", "imaginary"), ("modulus", "angle")
_RADIANS, _DEGREES = {"rad", "radian", "radians"}, {"deg", "degree", "degrees", "°"}
_NOT_LINEAR = {"db", "b", "log", "power", "squared"}  # "dB" is two words to `_WORD`.
_FULL_TURN = 2 * np.pi + 0.01


def _words(line: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(line)]


def _roles(line: str) -> list[str]:
    words = _words(line)
    if sorted(words) == ["i", "q"]:  # in phase and in quadrature
        return ["real" if word == "i" else "imaginary" for word in words]
    roles = [role for word in words for role, pattern in _ROLES.items() if pattern.fullmatch(word)]
    if roles == ["angle"] and "r" in (words[0], words[-1]):  # Only beside an angle is r a radius.
        return ["modulus", "angle"] if words[0] == "r" else ["angle", "modulus"]
    return roles


def _first_part(header: tuple[str, ...]) -> tuple[str | None, str]:
    """Which part comes first by the nearest line that names both, and that line.

    It is "other" if the line names two columns that are not the parts of a number.
    """
    for line in reversed(header):
        roles = _roles(line)
        for pair in (_CARTESIAN, _POLAR):
            if {*pair} <= {*roles}:
                return next(role for role in roles if role in pair), line
        names_two_columns = len(re.findall(r"[^,;\t]+", line.strip())) == 2 and line is header[-1]
        if names_two_columns and {*roles} - {"real"}:
            return "other", line
    return None, ""


def named_parts(names: list[str]) -> list[str]:
    """The names of the real and the imaginary part, if there is one of each."""
    found = {part: [name for name in names if part in _roles(name)] for part in _CARTESIAN}
    parts = found["real"] + found["imaginary"]
    return parts if len(found["real"]) == 1 and len({*parts}) == len(parts) == 2 else []


def may_be_parts(options: Namespace, data: Source, items: list[Shape]) -> bool:
    """Whether `data` has the shape of one problem's two parts, and no better reading."""
    if data.shape[1:] != (2,) or data.data.dtype.kind == "c" or data.shape[:1] not in items:
        return False
    is_open = data.kind == "text" and data.shape not in items and not options.batch_axis
    return options.re_im or is_open


def joined_parts(options: Namespace, data: Source, items: list[Shape], is_expected: bool) -> Source:
    """`data` as one complex vector, if its two columns are the parts of complex numbers."""
    if options.re_im and (data.shape[1:] != (2,) or data.data.dtype.kind == "c"):
        raise FileError(
            f"--re-im needs two real columns, but {data.label} is {data.data.dtype} {data.shape}"
        )
    if not (options.re_im or may_be_parts(options, data, items)):
        return data
    first, line = _first_part(data.table.header if data.table else ())
    columns = data.read()
    if not options.re_im:
        if first in _POLAR:
            return _from_polar(data, line, *columns.T[:: 1 if first == "modulus" else -1])
        counts_up = data.shape[0] > 2 and np.all(np.diff(columns[:, 0]) == 1)
        if first == "other" or (first is None and (counts_up or not is_expected)):
            raise _unclear(data, line, "it is unclear what its two columns are")
    real, imag = columns.T[::-1] if first == "imaginary" else columns.T
    joined = np.empty(len(real), np.promote_types(_checks.working_dtype("--data", real.dtype), "F"))
    joined.real, joined.imag = real, imag
    return dataclasses.replace(data, data=joined)


def _unclear(data: Source, line: str, reason: str) -> FileError:
    header = f" under the header {line.strip()[:80]!r}" if line else ""
    return FileError(
        f"{data.label}:{header}{',' * bool(line)} {reason}. Pass --re-im for real and imaginary "
        "parts or --batch-axis last for two problems, or pick one column, as in FILE:2"
    )


def _from_polar(data: Source, line: str, modulus: Array, angle: Array) -> Source:
    words = {word for above in (data.table.header if data.table else ()) for word in _words(above)}
    in_degrees = bool(words & _DEGREES)
    if (modulus < 0).any() or _NOT_LINEAR & {*_words(line)}:
        raise _unclear(data, line, "the modulus is negative or on another scale")
    is_beyond_a_turn = bool((np.abs(angle) > _FULL_TURN).any())
    if bool(words & _RADIANS) == in_degrees and (in_degrees or is_beyond_a_turn):
        raise _unclear(data, line, "the angles could be in either unit; write deg or rad there")
    unit, of_cells = np.pi / 180 if in_degrees else 1.0, data.rounding
    assert of_cells
    of_angles = np.sqrt(np.mean(of_cells(angle) ** 2))

    def rounding(values: Array) -> Array:
        sizes = np.abs(values)
        return np.hypot(of_cells(sizes), sizes * unit * of_angles)

    with np.errstate(invalid="ignore"):
        joined = modulus * np.exp(1j * unit * angle)
    return dataclasses.replace(data, data=joined, rounding=rounding)
