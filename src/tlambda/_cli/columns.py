"""Complex data that is stored as two real columns."""

import dataclasses
import re
from argparse import Namespace

import numpy as np

from tlambda import _checks
from tlambda._files.source import Source
from tlambda._files.variable import FileError
from tlambda._types import Shape

_WORD = re.compile(r"[A-Z]?[a-zà-ÿ]+|[A-Z]+(?![a-z])")
_ROLES = {
    "real": re.compile(r"re|real\w*|r[eé]el\w*"),
    "imaginary": re.compile(r"im|imag|imagin[aä]\w*"),
    "modulus": re.compile(r"mag|magnitude|abs|amp|amplitude|mod|modulus"),
    "angle": re.compile(r"phase|phi|angle|arg|argument"),
    "axis": re.compile(r"index|idx|freq|frequency|time"),
}


def _roles(line: str) -> list[str]:
    words = [word.lower() for word in _WORD.findall(line)]
    return [role for word in words for role, pattern in _ROLES.items() if pattern.fullmatch(word)]


def _first_part(header: tuple[str, ...]) -> str | None:
    """Which part comes first by the nearest line that names both; "other" if they are neither."""
    for line in reversed(header):
        roles = _roles(line)
        parts = [role for role in roles if role in ("real", "imaginary")]
        if len({*parts}) == 2:
            return parts[0]
        names_two_columns = len(re.findall(r"[^,;\t]+", line.strip())) == 2 and line is header[-1]
        if {"modulus", "angle"} <= {*roles} or (names_two_columns and {*roles} - {"real"}):
            return "other"
    return None


def joined_parts(options: Namespace, data: Source, items: list[Shape], is_expected: bool) -> Source:
    """`data` as one complex vector, if its two columns are real and imaginary parts."""
    is_pair = data.shape[1:] == (2,) and data.data.dtype.kind != "c"
    if options.re_im and not is_pair:
        raise FileError(
            f"--re-im needs two real columns, but {data.label} is {data.data.dtype} {data.shape}"
        )
    first = _first_part(data.header)
    if not options.re_im:
        may_be = data.kind == "text" and data.shape[:1] in items and data.shape not in items
        if not (is_pair and may_be) or options.batch_axis:
            return data
        counts_up = data.shape[0] > 2 and np.all(np.diff(data.data[:, 0]) == 1)
        if first == "other" or (first is None and (counts_up or not is_expected)):
            raise FileError(
                f"{data.label}: it is unclear what its two columns are. Pass --re-im for real and "
                "imaginary parts, or --batch-axis last for two problems; convert anything else"
            )
    columns = data.read()
    real, imag = columns.T[::-1] if first == "imaginary" else columns.T
    joined = np.empty(len(real), np.promote_types(_checks.working_dtype("--data", real.dtype), "F"))
    joined.real, joined.imag = real, imag
    return dataclasses.replace(data, data=joined)
