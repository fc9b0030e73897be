"""The flags of `tlambda phase`."""

import argparse

from tlambda._cli.flags.inputs import FILES, file_name
from tlambda._cli.flags.shared import EXIT_CODES, add_shared

SUMMARY = "find an image from its Fourier magnitudes"
_EXAMPLES = """\
examples:
  tlambda phase --magnitudes pattern.mat --support support.mat --nonneg --starts 8 --out image.npz
  tlambda phase --intensities counts.npy --known live.npy --centered --sparsity 800 --nonneg \\
      --goal 0.95 --out image.h5 --plot image.png
"""

_EXIT = "Without --goal, running all the steps is normal and exits with 0: judge the residual.\n"
EPILOG = _EXAMPLES + "\n" + FILES + EXIT_CODES + _EXIT

METHODS = ("tlambda", "raar", "rrr", "hio", "dr", "ap")


def add_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    pattern = command.add_mutually_exclusive_group(required=True).add_argument
    pattern(
        "--magnitudes",
        type=file_name,
        metavar="FILE",
        help="moduli of the whole spectrum, or a stack of them",
    )
    pattern("--intensities", type=file_name, metavar="FILE", help="the same, squared")
    add(
        "--known",
        type=file_name,
        metavar="FILE",
        help="zeros and ones: the pixels that were measured",
    )
    constraint = command.add_mutually_exclusive_group(required=True).add_argument
    constraint(
        "--support",
        type=file_name,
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
    add_shared(command)
