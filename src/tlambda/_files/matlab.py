"""MATLAB files up to v7, through SciPy."""

import functools
import io
from pathlib import Path
from typing import Any

from tlambda._files.matlab_tags import Entry, as_lone_file, entries
from tlambda._files.variable import BEST_DEFLATE_RATIO, Variable, check_size


def mat_variables(path: Path) -> dict[str, Variable]:
    """The variables, with the fields of a single struct as ``name.field``."""
    found = {}
    for entry in _entries(path):
        load = functools.partial(_read, path, entry)
        if entry.kind == "struct" and entry.shape == (1, 1):
            found.update(_fields(entry.name, load()))
        elif entry.name and not entry.name.startswith("__"):  # Objects share a nameless store.
            is_numeric = entry.kind in ("numeric", "sparse")
            found[entry.name] = Variable(entry.shape, load, is_numeric, f"a MATLAB {entry.kind}")
    return found


def _entries(path: Path) -> list[Entry]:
    from scipy.io import whosmat

    with path.open("rb") as file:
        if 0 not in file.read(4):
            return list(entries(path))
    # Version 4 has no header and no tags.
    return [
        Entry(name, shape, kind if kind in ("char", "sparse") else "numeric", 0)
        for name, shape, kind in whosmat(path, appendmat=False)
    ]


def _read(path: Path, entry: Entry) -> Any:
    from scipy.io import loadmat

    if entry.kind != "sparse":
        # MATLAB may store an entry in as little as one byte, and then compress it.
        held = 8 * BEST_DEFLATE_RATIO * path.stat().st_size
        check_size(entry.shape, 8, held=held, streamed=False)
    file = io.BytesIO(as_lone_file(path, entry.start)) if entry.start else path
    return loadmat(file, appendmat=False, variable_names=[entry.name])[entry.name]


def _fields(name: str, value: Any) -> dict[str, Variable]:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if isinstance(value, MatlabOpaque | MatlabFunction):  # Their numbers are only references.
        return {name: Variable.other("a MATLAB object, such as a string, a table or a date")}
    if not (value.dtype.names and value.size == 1):
        return {name: Variable.of(value)}
    found = {}
    for field in value.dtype.names:
        found.update(_fields(f"{name}.{field}", value[field].item()))
    return found
