"""MATLAB files up to v7, through SciPy."""

import functools
from pathlib import Path
from typing import Any

from tlambda._files.matlab_tags import check_structure
from tlambda._files.variable import BEST_DEFLATE_RATIO, Variable, check_size
from tlambda._types import Shape

_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque", "unknown")


def mat_variables(path: Path) -> dict[str, Variable]:
    """The variables, with the fields of a single struct as ``name.field``."""
    from scipy.io import whosmat

    found = {}
    for place, (name, shape, kind) in enumerate(whosmat(path, appendmat=False)):
        load = functools.partial(_read, path, place, name, shape, kind)
        if kind == "struct" and shape == (1, 1):
            found.update(_fields(name, load()))
        elif not name.startswith("__"):
            found[name] = Variable(shape, load, kind not in _NOT_NUMBERS)
    return found


def _read(path: Path, place: int, name: str, shape: Shape, kind: str) -> Any:
    from scipy.io import loadmat

    if kind != "sparse":
        # MATLAB may store an entry in as little as one byte, and then compress it.
        check_size(shape, 8, held=8 * BEST_DEFLATE_RATIO * path.stat().st_size, streamed=False)
    check_structure(path, place)
    return loadmat(path, appendmat=False, variable_names=[name])[name]


def _fields(name: str, value: Any) -> dict[str, Variable]:
    if not (value.dtype.names and value.size == 1):
        return {name: Variable(value.shape, lambda: value, value.dtype.kind in "biufc")}
    found = {}
    for field in value.dtype.names:
        found.update(_fields(f"{name}.{field}", value[field].item()))
    return found
