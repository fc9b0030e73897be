"""`--sparsity`, `--noise` and `--misfit`: one number, or a file with one for each problem."""

from argparse import Namespace
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tlambda import _checks
from tlambda._cli import inputs
from tlambda._cli.measurements import Measurements
from tlambda._cli.stacks import digest
from tlambda._files.source import Source
from tlambda._files.variable import FileError
from tlambda._types import Array

# Digits that leave more than this open are no ground to call an answer feasible.
_COARSEST_ROUNDING = 0.05


@dataclass
class Targets:
    """What an answer must meet: each is None, a number, or an array with one a problem."""

    sparsity: Any = None
    noise: Any = None
    misfit: Any = None
    is_from_digits: bool = False  # `noise` is the rounding of text files
    paths: list[Path] = field(default_factory=list)
    fingerprints: dict[str, str] = field(default_factory=dict)

    def demands(self, row: int | None = None) -> dict[str, Any]:
        """The library's arguments, for all rows or for one."""
        given = {"s": self.sparsity, "noise": self.noise, "misfit": self.misfit}
        return {
            name: value[row].item() if row is not None and np.ndim(value) else value
            for name, value in given.items()
        }


def read_targets(options: Namespace, found: Measurements) -> Targets:
    targets = Targets()
    for name in ("sparsity", "noise", "misfit"):
        value = getattr(options, name)
        if isinstance(value, str):
            source, value = _column(options, name, len(found.rows))
            targets.paths.append(source.path)
            targets.fingerprints[name] = digest(value)
        elif isinstance(value, float):
            _checks.number(f"--{name}", value)
        setattr(targets, name, value)
    if targets.noise is None and targets.misfit is None and found.rounding is not None:
        targets.noise, targets.is_from_digits = np.fmin(found.rounding, _COARSEST_ROUNDING), True
    return targets


def _column(options: Namespace, name: str, total: int) -> tuple[Source, Array]:
    is_count = name == "sparsity"
    readings = inputs.readings(options, name, whole_numbers=is_count)
    shapes = [(total,), (total, 1), (1, total), *([()] if total == 1 else [])]
    fitting = [source for source in readings if source.shape in shapes]
    if not fitting:
        raise FileError(
            f"{readings[0].label} has shape {readings[0].shape}, but it needs one number for "
            f"each of the {total} problem(s) in --data {options.data}"
        )
    source = fitting[0]
    inputs.warn_of_doubts(source, is_confirmed=len(fitting) == 1)
    values = _checks.array(source.label, source.read(), finite=False, real=True).astype(float)
    inputs.require(source, np.isfinite(values), "NaN or infinity")
    inputs.require(source, values >= 0, "a negative value")
    if not is_count:
        return source, values.ravel()
    inputs.require(source, values % 1 == 0, "a value that is not a whole number")
    return source, np.fmin(values, 2**53).astype(np.int64).ravel()
