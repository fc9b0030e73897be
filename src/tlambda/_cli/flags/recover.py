"""The flags of `tlambda recover`."""

import argparse

from tlambda._cli.flags.inputs import FILES, add_measurements
from tlambda._cli.flags.shared import EXIT_CODES, add_shared

SUMMARY = "find the sparse signal that fits measurements"
_EXAMPLES = """\
examples:
  tlambda recover --mask scan.mat:mask --data scan.mat:data --centered --sparsity 500 \\
      --out result.npz
  tlambda recover --indices k.txt --shape 256x256 --data samples.csv --real --sparsity 340 \\
      --out x.mat
  tlambda recover --matrix M.npy --data rows.npy --sparsity 20 --noise 0.01 --out batch.h5

A batch is saved as it goes; after any interruption the same command resumes it.

"""
EPILOG = _EXAMPLES + FILES + EXIT_CODES


def _sparsity(text: str) -> int | None:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number or 'auto', not {text!r}")
    return None if text == "auto" else int(text)


def add_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add_measurements(command)
    add(
        "--sparsity",
        type=_sparsity,
        required=True,
        metavar="S",
        help="the most non-zeros, or 'auto' (one problem only)",
    )
    add("--noise", type=float, help="the relative residual that noise explains, such as 0.01")
    add(
        "--effort",
        choices=("fast", "auto", "thorough"),
        default="auto",
        help="how hard to try while the fit is poor",
    )
    add("--scheduler", metavar="ADDRESS", help="run a batch on this Dask scheduler")
    add_shared(command)
