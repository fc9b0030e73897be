"""The list of every kernel with the types that public calls give it, and its notation.

A line of `signatures.jsonl` is a kernel and its arguments. A number's type is its name, as
"float64"; an array adds its axes and layout, as "float64 2 C"; a tuple is a list that starts with
its class, or with "" if it has none. `make signatures` writes the file.
"""

import importlib
import json
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
from numba import types

LIST = Path(__file__).with_name("signatures.jsonl")


def listed() -> list[str]:
    return LIST.read_text(encoding="utf-8").splitlines()


def spell(function: Any, arguments: Any) -> str:
    """Raises TypeError for a type that has no notation, such as a literal or a function."""
    return json.dumps([_path(function), *map(_spelled, arguments)], separators=(",", ":"))


def parse(line: str) -> tuple[Any, tuple[Any, ...]]:
    """The kernel and the types of its arguments."""
    path, *arguments = json.loads(line)
    return _found(path), tuple(map(_parsed, arguments))


def _path(named: Any) -> str:
    return f"{named.__module__}.{named.__name__}".removeprefix("tlambda.")


def _found(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(f"tlambda.{module}"), name)


def _spelled(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        owner = getattr(kind, "instance_class", None)
        return [_path(owner) if owner else "", *map(_spelled, kind)]
    # Numba calls every array of packed records unaligned.
    if type(kind) is types.Array and (kind.aligned or isinstance(kind.dtype, types.Record)):
        axes = f"{kind.ndim} {kind.layout}" + ("" if kind.mutable else " read-only")
        if isinstance(kind.dtype, types.Record):
            return {"array": axes, **_fields(kind.dtype.dtype)}
        return f"{_spelled(kind.dtype)} {axes}"
    if isinstance(kind, types.Record):
        return _fields(kind.dtype)
    if type(kind) in (types.Boolean, types.Integer, types.Float, types.Complex, types.NoneType):
        return str(kind)
    raise TypeError(f"there is no notation for the type {kind}")


def _fields(dtype: Any) -> Any:
    """As `np.dtype` takes them."""
    if dtype.names is None:
        return f"{dtype.shape or ''}{dtype.base.str[1:]}"
    formats, offsets = zip(*(dtype.fields[name][:2] for name in dtype.names), strict=True)
    layout = {"offsets": offsets, "itemsize": dtype.itemsize, "aligned": dtype.isalignedstruct}
    return {"names": dtype.names, "formats": [*map(_fields, formats)], **layout}


def _parsed(spelled: Any) -> Any:
    if isinstance(spelled, list):
        owner, *members = spelled
        return types.BaseTuple.from_types(
            [*map(_parsed, members)], _found(owner) if owner else None
        )
    if isinstance(spelled, dict):
        axes = spelled.pop("array", "").split()
        entry = numba.from_dtype(np.dtype(cast(Any, spelled)))
    else:
        name, *axes = spelled.split()
        entry = types.none if name == "none" else numba.from_dtype(np.dtype(name))
    return types.Array(entry, int(axes[0]), axes[1], "read-only" in axes) if axes else entry
