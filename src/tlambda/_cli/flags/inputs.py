"""The flags that name input files and say how to read them."""

import argparse

FILES = """\
FILE is .npy, .npz, .mat (v5 or v7.3), HDF5, TIFF, PNG, BART's .cfl, Matrix Market, Octave's text
or a text table (also gzipped). FILE:NAME picks a variable; FILE:re,im or FILE:2-9 picks columns.
BART's k-space needs --centered --centered-signal --norm ortho.

"""


def file_name(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("the file name is empty")
    return text


def _shape(text: str) -> list[int]:
    try:
        return [int(part) for part in text.lower().replace("x", ",").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected sizes such as 256x256, not {text!r}") from None


def _order(text: str) -> str:
    return {"row": "C", "column": "F"}.get(text.lower(), text.upper())


def _add_operators(command: argparse.ArgumentParser) -> None:
    operator = command.add_mutually_exclusive_group().add_argument
    operator(
        "--mask",
        type=file_name,
        metavar="FILE",
        help="0 and 1 (or 255): the measured frequencies (default for .cfl: where --data is not 0)",
    )
    operator(
        "--indices",
        type=file_name,
        metavar="FILE",
        help="the same as flat indices, or a row of coordinates each",
    )
    operator(
        "--points",
        type=file_name,
        metavar="FILE",
        help="frequencies off the grid, in cycles over the whole signal: a row of coordinates "
        "each, kx + i·ky, or BART's trajectory",
    )
    operator(
        "--matrix", type=file_name, metavar="FILE", help="a measurement matrix, dense or sparse"
    )


def add_measurements(command: argparse.ArgumentParser) -> None:
    _add_operators(command)
    add = command.add_argument
    add(
        "--shape",
        type=_shape,
        nargs="+",
        help="the signal's shape, such as 256x256: for --indices, --points or a mask of lines",
    )
    add("--one-based", action="store_true", help="--indices count from 1")
    add(
        "--order",
        type=_order,
        choices=("C", "F"),
        help="how samples or flat indices run through the spectrum: C or 'row' (NumPy, the "
        "default), F or 'column' (MATLAB)",
    )
    add(
        "--inverse",
        action="store_true",
        help="the data samples the inverse transform: time samples of a spectrum, as in NMR",
    )
    add(
        "--centered-signal",
        action="store_true",
        help="the signal's origin is in its middle; MRI usually needs this and --centered",
    )
    add(
        "--data",
        type=file_name,
        metavar="FILE",
        required=True,
        help="samples, a zero-filled spectrum, or a stack of either",
    )
    add(
        "--re-im",
        action="store_true",
        help="the two columns of --data are real and imaginary parts",
    )


def add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--batch-axis", choices=("first", "last"), help="the data is a stack along this axis")
    add(
        "--decimal",
        choices=("point", "comma"),
        help="the decimal mark, where text does not show it",
    )
    add(
        "--header",
        choices=("yes", "no"),
        help="whether a first line such as 0,1,2,3 names the columns, where text does not show it",
    )
    add(
        "--index-column",
        choices=("yes", "no"),
        help="whether a first column that counts the rows is an index, where text does not show it",
    )
