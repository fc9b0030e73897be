"""Every command's flags and help."""

import argparse
from pathlib import Path
from typing import Any

_FILES = """\
FILE is .npy, .npz, .mat (v5 or v7.3), HDF5 or delimited text. FILE:NAME picks a variable.

exit codes: 0 solved, 1 system failure (such as a full disk), 2 bad input,
            3 not converged or not fitting the data (the result is still written), 130 interrupted
"""

_RECOVER_EXAMPLES = """\
examples:
  tlambda recover --mask scan.mat:mask --data scan.mat:data --centered --sparsity 500 \\
      --out result.npz
  tlambda recover --indices k.txt --shape 256x256 --data samples.csv --real --sparsity 340 \\
      --out x.mat
  tlambda recover --matrix M.npy --data rows.npy --sparsity 20 --noise 0.01 --out batch.h5

A batch is saved as it goes; after any interruption the same command resumes it.

"""

_PHASE_EXAMPLES = """\
examples:
  tlambda phase --magnitudes pattern.mat --support support.mat --nonneg --starts 8 --out image.npz
  tlambda phase --intensities counts.npy --known live.npy --centered --sparsity 800 --nonneg \\
      --goal 0.95 --out image.h5 --plot image.png
"""

_PHASE_EXIT = (
    "Without --goal, running all the steps is normal and exits with 0: judge the residual.\n"
)

METHODS = ("tlambda", "raar", "rrr", "hio", "dr", "ap")


def parser(version: str) -> argparse.ArgumentParser:
    # No abbreviations: a later flag would break a script that relied on one.
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    root = argparse.ArgumentParser(
        prog="tlambda",
        description="Sparse recovery and phase retrieval by projection methods.",
        epilog="examples:\n  tlambda paper\n"
        "  tlambda recover --matrix M.npy --data b.npy --sparsity 20 --out x.npz\n"
        "  tlambda phase --help",
        **style,
    )
    root.add_argument("--version", action="version", version=f"tlambda {version}")
    commands = root.add_subparsers(dest="command", required=True)
    for name, summary, epilog, add_flags in (
        (
            "recover",
            "find the sparse signal that fits measurements",
            _RECOVER_EXAMPLES + _FILES,
            _recover,
        ),
        (
            "phase",
            "find an image from its Fourier magnitudes",
            _PHASE_EXAMPLES + "\n" + _FILES + _PHASE_EXIT,
            _phase,
        ),
        (
            "paper",
            "run the experiment of Thao's paper",
            "example:\n  tlambda paper --noise 0",
            _paper,
        ),
    ):
        add_flags(
            commands.add_parser(name, help=summary, description=summary, epilog=epilog, **style)
        )
    return root


def _file(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("the file name is empty")
    return text


def _shape(text: str) -> list[int]:
    try:
        return [int(part) for part in text.lower().replace("x", ",").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected sizes such as 256x256, not {text!r}") from None


def _sparsity(text: str) -> int | None:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number or 'auto', not {text!r}")
    return None if text == "auto" else int(text)


def _order(text: str) -> str:
    return {"row": "C", "column": "F"}.get(text.lower(), text.upper())


def _recover(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    operator = command.add_mutually_exclusive_group(required=True).add_argument
    operator("--mask", type=_file, metavar="FILE", help="zeros and ones: the measured frequencies")
    operator(
        "--indices",
        type=_file,
        metavar="FILE",
        help="the same as flat indices, or a row of coordinates each",
    )
    operator("--matrix", type=_file, metavar="FILE", help="a measurement matrix, dense or sparse")
    add("--shape", type=_shape, nargs="+", help="the signal's shape for --indices, such as 256x256")
    add("--one-based", action="store_true", help="--indices count from 1")
    add(
        "--order",
        type=_order,
        choices=("C", "F"),
        help="how samples or flat indices run through the spectrum: C or 'row' (NumPy, the "
        "default), F or 'column' (MATLAB)",
    )
    add(
        "--data",
        type=_file,
        metavar="FILE",
        required=True,
        help="samples, a zero-filled spectrum, or a stack of either",
    )
    add(
        "--re-im",
        action="store_true",
        help="the two columns of --data are real and imaginary parts",
    )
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
    _shared(command)


def _phase(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    pattern = command.add_mutually_exclusive_group(required=True).add_argument
    pattern(
        "--magnitudes",
        type=_file,
        metavar="FILE",
        help="moduli of the whole spectrum, or a stack of them",
    )
    pattern("--intensities", type=_file, metavar="FILE", help="the same, squared")
    add("--known", type=_file, metavar="FILE", help="zeros and ones: the pixels that were measured")
    constraint = command.add_mutually_exclusive_group(required=True).add_argument
    constraint(
        "--support",
        type=_file,
        metavar="FILE",
        help="zeros and ones: where the image may be non-zero",
    )
    constraint("--sparsity", type=int, metavar="S", help="the most non-zero pixels")
    add("--shrinkwrap", action="store_true", help="tighten --support as the image appears")
    add("--method", metavar="NAME[:VALUE]", help=f"one of {', '.join(METHODS)}, such as raar:0.9")
    add(
        "--starts", type=int, default=1, help="random starts, of which the best is kept (default 1)"
    )
    add("--seed", type=int, default=0, help="of the starts (default 0)")
    add("--goal", type=float, help="stop once this share of the power is on the support")
    add("--max-iter", type=int, help="steps a start (default 1000, or 50000 with --goal)")
    _shared(command)


def _shared(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--real", action="store_true", help="the signal is real")
    add("--nonneg", action="store_true", help="the signal is real and not negative")
    add("--centered", action="store_true", help="the zero frequency is in the middle (fftshift)")
    add(
        "--norm",
        choices=("backward", "ortho", "forward"),
        help="the transform's scaling; backward (the default) is NumPy's and MATLAB's",
    )
    add("--batch-axis", choices=("first", "last"), help="the data is a stack along this axis")
    add(
        "--decimal",
        choices=("point", "comma"),
        help="the decimal mark, where text does not show it",
    )
    add("--workers", type=int, help="threads (default: every core)")
    add("--out", type=Path, metavar="FILE", help="write the result: .npz, .mat, .h5 or .hdf5")
    add("--plot", type=Path, metavar="FILE", help="draw the result: .png, .pdf or .svg")
    add("--force", action="store_true", help="replace existing files")
    add("--json", action="store_true", help="print the summary as JSON")


def _paper(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--seed", type=int, default=0, help="of the signal, mask, noise and start (default 0)")
    add("--size", type=int, default=256, help="the side of the signal (default 256)")
    add(
        "--noise",
        type=float,
        default=1e-4,
        help="relative Poisson noise (default 1e-4; 0 for none)",
    )
    add(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="FOLDER",
        help="for paper.png (default results)",
    )
