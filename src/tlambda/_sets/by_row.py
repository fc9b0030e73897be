"""Arguments of a set that differ from row to row of a batch."""

import inspect
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from tlambda import _checks
from tlambda._batches import lazy_rows
from tlambda._operators.matrix import as_operator
from tlambda._types import Array

_ROWS_TRIED = 1000  # for a valid one, before the fault is taken to be that of all


class ByRow:
    """In place of an argument of a set: row i of `solve_batch` gets ``values[i]``.

    `values` is not copied, and is read a chunk at a time. So it may be a memory map or an HDF5
    dataset.
    """

    def __init__(self, values: Any) -> None:
        self._values, _ = lazy_rows("ByRow's values", values)
        if not self._values.shape:
            raise ValueError("ByRow's values need an axis of rows, but they are a single number")

    def __repr__(self) -> str:
        return f"ByRow(<{self._values.dtype} {tuple(self._values.shape)}>)"


@dataclass(frozen=True)
class Recipe:
    """How to make one row's set. `shared` lacks the arguments that come by row."""

    kind: Any
    positional: list[str]
    shared: dict[str, Any]

    def make(self, rows: dict[str, Array], row: int) -> Any:
        given = self.shared | {name: values[row] for name, values in rows.items()}
        return self.kind(*[given.pop(name) for name in self.positional], **given)


class SetByRow:
    """What the constructor of a set returns if an argument is a `ByRow`.

    `example` is the set of the first valid row.
    """

    def __init__(self, kind: Any, positional: tuple[Any, ...], named: dict[str, Any]) -> None:
        names = _positional_names(kind, positional, named)
        given = dict(zip(names, positional, strict=True)) | named
        self._columns = {name: v._values for name, v in given.items() if isinstance(v, ByRow)}
        counts = {name: len(values) for name, values in self._columns.items()}
        if len(set(counts.values())) > 1:
            listed = " and ".join(f"{name} has {count}" for name, count in counts.items())
            raise ValueError(f"the numbers of rows disagree: {listed}")
        if "op" in self._columns:
            raise TypeError("op cannot come by row: all rows of a batch share one operator")
        shared = {name: value for name, value in given.items() if name not in self._columns}
        if shared.get("op") is not None:  # so that it is factored once
            shared["op"] = as_operator(shared["op"])
        self.recipe, self.count = Recipe(kind, names, shared), max(counts.values())
        self.example = self._first_valid()

    def read(self, rows: slice) -> dict[str, Array]:
        return {name: _checks.rectangular(name, v[rows]) for name, v in self._columns.items()}

    def _first_valid(self) -> Any:
        if not self.count:
            ones = {name: np.ones((1, *v.shape[1:]), v.dtype) for name, v in self._columns.items()}
            return self.recipe.make(ones, 0)
        errors = []
        for row in range(min(self.count, _ROWS_TRIED)):
            try:
                return self.recipe.make(self.read(slice(row, row + 1)), 0)
            except ValueError as error:
                errors.append(error)
        raise errors[0]

    def project(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(f"{self!r} is one set for each row, which only solve_batch takes")

    prox = projector = project

    def __repr__(self) -> str:
        return f"{self.recipe.kind.__name__}({', '.join(self._columns)} by row, {self.count} rows)"


def _positional_names(kind: Any, positional: tuple[Any, ...], named: dict[str, Any]) -> list[str]:
    call = inspect.signature(kind.__init__).bind(None, *positional, **named)
    names: list[str] = []
    for name, value in list(call.arguments.items())[1:]:
        is_many = call.signature.parameters[name].kind is inspect.Parameter.VAR_POSITIONAL
        names += [f"{name}[{k}]" for k in range(len(value))] if is_many else [name]
    return names[: len(positional)]


def aligned_rows(rows: Array, dimensions: int) -> Array:
    """With axes of length 1 after the first, so that each row has this many dimensions."""
    return rows.reshape(len(rows), *[1] * (dimensions + 1 - rows.ndim), *rows.shape[1:])


def are_finite(rows: dict[str, Array]) -> bool:
    return all(np.isfinite(values).all() for values in rows.values())
