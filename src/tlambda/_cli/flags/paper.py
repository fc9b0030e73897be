"""The flags of `tlambda paper`."""

import argparse
from pathlib import Path

SUMMARY = "run the experiment of Thao's paper"
EPILOG = "examples:\n  tlambda paper --noise 0\n  tlambda paper --lam auto"


def _lam(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or 'auto', not {text!r}") from None


def add_flags(command: argparse.ArgumentParser) -> None:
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
        "--lam",
        type=_lam,
        metavar="VALUE",
        help="T_λ's parameter, from 0 to 1, or 'auto' to let it choose (default: the paper's)",
    )
    add(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="FOLDER",
        help="for paper.png (default results)",
    )
