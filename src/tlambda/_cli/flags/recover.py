"""The flags of `tlambda recover`."""

import argparse

from tlambda._cli.flags.inputs import FILES, add_measurements, file_name
from tlambda._cli.flags.shared import EXIT_CODES, add_shared

SUMMARY = "find the sparse signal that fits measurements"
_EXAMPLES = """\
examples:
  tlambda recover --mask scan.mat:mask --data scan.mat:data --centered --sparsity 500 \\
      --out result.npz
  tlambda recover --indices k.txt --shape 256x256 --data samples.csv --real --sparsity 340 \\
      --out x.mat
  tlambda recover --matrix M.npy --data rows.npy --sparsity 20 --noise 0.01 --out batch.h5
  tlambda recover --matrix D.npy --data patches.npy --sparsity auto --misfit levels.csv \\
      --out codes.npz

A batch is saved as it goes; after any interruption the same command resumes it.
--sparsity, --noise and --misfit may each name a FILE with one number for each problem.

"""
EPILOG = _EXAMPLES + FILES + EXIT_CODES


def _number_or_file(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return file_name(text)


def _sparsity(text: str) -> int | str | None:
    if text == "auto" or text.isdecimal():
        return None if text == "auto" else int(text)
    if isinstance(_number_or_file(text), float):
        raise argparse.ArgumentTypeError(f"expected a whole number, 'auto' or a file, not {text!r}")
    return text


def add_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add_measurements(command)
    add(
        "--sparsity",
        type=_sparsity,
        required=True,
        metavar="S",
        help="the most non-zeros, or 'auto' for the fewest that fit",
    )
    tolerance = command.add_mutually_exclusive_group().add_argument
    tolerance(
        "--noise",
        type=_number_or_file,
        help="the relative residual that noise explains, such as 0.01 (default: what the digits "
        "of text files explain)",
    )
    tolerance("--misfit", type=_number_or_file, help="the same, in the units of the data")
    add(
        "--effort",
        choices=("fast", "auto", "thorough"),
        default="auto",
        help="how hard to try while the fit is poor",
    )
    add_shared(command)
