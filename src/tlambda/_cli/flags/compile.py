"""The flags of `tlambda compile`."""

import argparse

SUMMARY = "compile every kernel now, so that no later run waits for the compiler"
EPILOG = """\
The kernels go to $TLAMBDA_CACHE_DIR, or else to a tlambda folder in the user's cache.

examples:
  tlambda compile
  TLAMBDA_CACHE_DIR=/opt/kernels tlambda compile --cpu x86-64-v3
"""


def add_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--cpu",
        metavar="LEVEL",
        help="serve every processor of this level or above: x86-64, x86-64-v2, x86-64-v3 or "
        "x86-64-v4, and armv8-a on ARM (default: the highest that this one has)",
    )
    add("--workers", type=int, help="processes (default: every core)")
