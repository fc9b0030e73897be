"""The file that a flag names, read as the other flags say."""

import dataclasses
import warnings
from argparse import Namespace

import numpy as np

from tlambda import _checks
from tlambda._cli.columns import named_parts
from tlambda._files.source import Source, open_readings
from tlambda._files.text_layout import TextOptions
from tlambda._files.variable import FileError
from tlambda._types import Array, Shape

_WHITES = (255, 65535)
_ANSWERS = {"yes": True, "no": False, None: None}


def readings(options: Namespace, name: str, *, whole_numbers: bool = False) -> list[Source]:
    """The ways to read `--name`, the likelier first. Their label has the flag and the file."""
    index_column = _ANSWERS[options.index_column]
    text = TextOptions(
        options.decimal or ("point" if whole_numbers else None),  # A comma then separates.
        _ANSWERS[options.header],
        # Coordinates may well count the rows.
        bool(index_column) if name == "indices" else index_column,
    )
    if name == "data" and not options.batch_axis:
        text = dataclasses.replace(text, wanted_columns=named_parts)
    return open_readings(getattr(options, name), text, f"--{name.replace('_', '-')}")


def stated_shape(options: Namespace) -> Shape:
    return _checks.shape("--shape", [size for part in options.shape for size in part])


def warn_of_doubts(source: Source, *, is_confirmed: bool) -> None:
    """`is_confirmed` says that no other reading of the file fits the other inputs."""
    for message, weight in source.doubts:
        if weight == "warning" or (weight == "guess" and not is_confirmed):
            warnings.warn(f"{source.label}: {message}", stacklevel=1)
    if unmapped := getattr(source.data, "unmapped", 0):
        warnings.warn(
            f"{source.label}: {unmapped} entries of this virtual dataset have no source, and are "
            "read as its fill value; leave them out of the measured ones",
            stacklevel=1,
        )


def open_input(options: Namespace, name: str) -> Source:
    """The array of `--name`, where no other input says what shape it must have."""
    source = readings(options, name)[0]
    warn_of_doubts(source, is_confirmed=False)
    return source


def open_mask(options: Namespace, name: str) -> tuple[Source, Array]:
    (source, mask), *others = mask_readings(options, name)
    warn_of_doubts(source, is_confirmed=not others)
    return source, mask


def mask_readings(options: Namespace, name: str) -> list[tuple[Source, Array]]:
    """Those readings of `--name` that are masks."""
    found, errors = [], []
    for source in readings(options, name, whole_numbers=True):
        try:
            found.append((source, _as_mask(source)))
        except ValueError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return found


def _as_mask(source: Source) -> Array:
    """From zeros and ones, or from black and white."""
    values = source.read_squeezed()
    if source.kind == "cfl" and not values.imag.any():  # It has no other type than complex.
        values = values.real
    if values.dtype.kind in "iuf":
        white = int(values.max()) if values.max() in _WHITES else 1
        require(source, (values == 0) | (values == white), f"values other than 0 and {white}")
        values = values != 0
    mask = _checks.mask(source.label, values)
    if not mask.any():
        raise FileError(f"{source.label} is empty: all its entries are zero")
    return mask


def require(source: Source, good: Array, fault: str) -> None:
    """`good` has an entry for each of the source's. Text is told by its line and column."""
    if source.table and not good.all():
        row, column = map(int, np.unravel_index(np.argmin(good), source.shape))
        raise FileError(
            f"{source.label} contains {fault} (first at {source.table.place(row, column)})"
        )
    _checks.require(source.label, good, fault)
