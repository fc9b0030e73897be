"""The flags of `tlambda phase`."""

import argparse

from tlambda._cli.flags.inputs import FILES, file_name
from tlambda._cli.flags.shared import EXIT_CODES, add_shared

SUMMARY = "find an image from the magnitudes of its spectrum, or of other measurements"
_EXAMPLES = """\
examples:
  tlambda phase --intensities detector.tif --recenter --crop 256 --out image.h5 --plot image.png
  tlambda phase --magnitudes pattern.mat --support support.mat --nonneg --starts 8 --out image.npz
  tlambda phase --intensities counts.npy --known live.npy --centered --sparsity 800 --nonneg \\
      --goal 0.95 --out image.h5 --plot image.png
  tlambda phase --magnitudes b.npy --matrix A.npy --out x.npz
  tlambda phase --intensities planes.tif --masks defocus.npy --inverse --centered \\
      --support pupil.npy --out wavefront.h5 --plot wavefront.png
"""

_EXIT = """\
Without --goal, running all the steps is normal. Starts that disagree, a residual far above the
noise, or a support too loose to constrain the image, exit with 3. One start cannot be compared.
"""
EPILOG = _EXAMPLES + "\n" + FILES + EXIT_CODES + _EXIT

METHODS = ("auto", "tlambda", "raar", "gap", "rrr", "hio", "dr", "ap", "er")


def add_flags(command: argparse.ArgumentParser) -> None:
    _add_measurements(command)
    _add_detector(command)
    _add_search(command)
    add_shared(command)


def _add_measurements(command: argparse.ArgumentParser) -> None:
    pattern = command.add_mutually_exclusive_group(required=True).add_argument
    pattern(
        "--magnitudes",
        type=file_name,
        metavar="FILE",
        help="moduli of the whole spectrum, or a stack of them",
    )
    pattern("--intensities", type=file_name, metavar="FILE", help="the same, squared")
    operator = command.add_mutually_exclusive_group().add_argument
    operator(
        "--matrix",
        type=file_name,
        metavar="FILE",
        help="the magnitudes are those of this matrix times x, not of a spectrum",
    )
    operator(
        "--masks",
        type=file_name,
        metavar="FILE",
        help="a stack of arrays: there is one pattern for x times each of them",
    )
    command.add_argument(
        "--inverse", action="store_true", help="with --masks, the transform is the inverse one"
    )


def _add_detector(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--known",
        type=file_name,
        metavar="FILE",
        help="zeros and ones: the pixels that were measured",
    )
    add(
        "--bad-pixels",
        type=file_name,
        metavar="FILE",
        help="the opposite, as in CXI and NeXus: not zero where nothing was measured",
    )
    add(
        "--saturation",
        type=float,
        metavar="LEVEL",
        help="pixels at this value or above were not measured; negative counts and the largest "
        "integer never are",
    )
    add(
        "--noise",
        type=float,
        help="the relative residual that noise explains (default: that of counting, for counts)",
    )
    add(
        "--recenter",
        nargs="?",
        const="auto",
        metavar="ROW,COLUMN",
        help="move the zero frequency to the middle, from here or from where symmetry puts it",
    )
    add("--crop", type=int, metavar="N", help="keep N pixels a side around the zero frequency")


def _add_search(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    constraint = command.add_mutually_exclusive_group().add_argument
    constraint(
        "--support",
        type=file_name,
        metavar="FILE",
        help="zeros and ones: where the image may be non-zero; by default 'auto', which is "
        "shrinkwrap from the autocorrelation; with --matrix or --masks, everywhere",
    )
    constraint("--sparsity", type=int, metavar="S", help="the most non-zero pixels")
    add("--shrinkwrap", action="store_true", help="tighten --support as the image appears")
    add("--threshold", type=float, help="shrinkwrap at this fixed share of the image's peak")
    add(
        "--method",
        metavar="NAME[:VALUE][@STEPS,...]",
        help=f"one of {', '.join(METHODS)}, such as raar:0.9; or a sequence with the steps of "
        "each, such as hio:0.9@150,er@50",
    )
    add("--cycles", type=int, metavar="N", help="run that sequence N times")
    add(
        "--starts",
        type=int,
        help="random starts, to keep the best and compare (default 1; 4 with --support auto, "
        "--matrix or --masks)",
    )
    add("--seed", type=int, default=0, help="of the starts (default 0)")
    add("--goal", type=float, help="stop once this share of the power is on the support")
    add(
        "--max-iter",
        type=int,
        help="steps a start (default 1000; 2000 with shrinkwrap; 3000 with --matrix or --masks; "
        "50000 with --goal)",
    )
