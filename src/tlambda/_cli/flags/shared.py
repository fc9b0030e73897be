"""The flags that every solving command has."""

import argparse
from pathlib import Path

from tlambda._cli.flags.inputs import add_reading

EXIT_CODES = """\
exit codes: 0 solved, 1 system failure (such as a full disk), 2 bad input,
            3 not converged or not fitting the data (the result is still written), 130 interrupted
"""


def add_shared(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--real", action="store_true", help="the signal is real")
    add("--nonneg", action="store_true", help="the signal is real and not negative")
    add("--centered", action="store_true", help="the zero frequency is in the middle (fftshift)")
    add(
        "--norm",
        choices=("backward", "ortho", "forward"),
        help="the transform's scaling; backward (the default) is NumPy's and MATLAB's",
    )
    add_reading(command)
    add("--workers", type=int, help="threads (default: every core)")
    add("--scheduler", metavar="ADDRESS", help="run a batch on this Dask scheduler")
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="write the result: .npz, .mat, .h5 or .hdf5; or the signal alone: .cfl or .csv",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the result: .png, .pdf or .svg")
    add("--force", action="store_true", help="replace existing files")
    add("--json", action="store_true", help="print the summary, or the error, as JSON")
