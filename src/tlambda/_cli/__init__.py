"""The `tlambda` command. It turns every failure into a message and an exit code."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from tlambda import __version__
from tlambda._cli import flags

SYSTEM_FAILURE, BAD_INPUT, NOT_SOLVED, INTERRUPTED = 1, 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    options = flags.parser(__version__).parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # Not every terminal can show λ.
            stream.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # Other libraries' business.
        warnings.showwarning = _show_warning
        try:
            return 0 if _run(options) else NOT_SOLVED
        except KeyboardInterrupt as error:
            return _fail("interrupted", error, INTERRUPTED)
        except (ValueError, TypeError, ImportError, MemoryError) as error:
            return _fail(f"error: {error}", error, BAD_INPUT)
        except OSError as error:
            return _fail(f"error: {error}", error, SYSTEM_FAILURE)


def _run(options: argparse.Namespace) -> bool:
    """Commands are imported on use, so that --help does not wait for Numba."""
    if options.command == "recover":
        from tlambda._cli.recover import run
    elif options.command == "phase":
        from tlambda._cli.phase import run
    else:
        from tlambda._cli.paper import run
    return run(options)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    as_flags = re.sub(r"\b(real|centered)=", r"--\1", re.sub(r"^b ", "--data ", str(message)))
    print(f"tlambda: warning: {as_flags}", file=sys.stderr)


def _fail(message: str, error: BaseException, code: int) -> int:
    for line in (message, *getattr(error, "__notes__", ())):
        print(f"tlambda: {line}", file=sys.stderr)
    return code
