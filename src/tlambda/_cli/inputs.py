"""The file that a flag names, read as the other flags say."""

from argparse import Namespace

from tlambda import _checks
from tlambda._files.source import Source, open_source
from tlambda._files.variable import FileError
from tlambda._types import Array

_WHITES = (255, 65535)


def open_input(options: Namespace, name: str) -> Source:
    """The array of `--name`. Its label, for messages, has the flag and the file."""
    return open_source(getattr(options, name), options.decimal, f"--{name.replace('_', '-')}")


def open_mask(options: Namespace, name: str) -> tuple[Source, Array]:
    """The mask of `--name`, from zeros and ones or from black and white."""
    # In whole numbers, a comma is a separator.
    source = open_source(getattr(options, name), options.decimal or "point", f"--{name}")
    values = source.read_squeezed()
    if values.dtype.kind in "iuf" and (white := values.max()) in _WHITES:
        _checks.require(
            source.label, (values == 0) | (values == white), f"values other than 0 and {white:g}"
        )
        values = values != 0
    mask = _checks.mask(source.label, values)
    if not mask.any():
        raise FileError(f"{source.label} is empty: all its entries are zero")
    return source, mask
