"""The `tlambda` command. It turns every failure into a message and an exit code."""

import importlib
import sys
from argparse import Namespace
from collections.abc import Sequence

from tlambda import __version__
from tlambda._cli import flags, messages

SYSTEM_FAILURE, BAD_INPUT, NOT_SOLVED, INTERRUPTED = 1, 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if argv is None else list(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # Not every terminal can show λ.
            stream.reconfigure(errors="replace")
    try:
        options = flags.parser(__version__).parse_args(arguments)
    except flags.UsageError as error:
        if "--json" in arguments:
            messages.print_json({}, error.message)
        raise
    with messages.showing_warnings(options):
        try:
            # Imported on use, so that --help does not wait for Numba.
            command = importlib.import_module(f"{__name__}.{options.command}")
            return 0 if command.run(options) else NOT_SOLVED
        except KeyboardInterrupt as error:
            return _fail(options, error, INTERRUPTED)
        except (ValueError, TypeError, ImportError, MemoryError) as error:
            return _fail(options, error, BAD_INPUT)
        except OSError as error:
            return _fail(options, error, SYSTEM_FAILURE)


def _fail(options: Namespace, error: BaseException, code: int) -> int:
    unexplained = "out of memory" if isinstance(error, MemoryError) else type(error).__name__
    cause = messages.with_flags(str(error), options) or unexplained
    notes = getattr(error, "__notes__", ())
    for line in ("interrupted" if code == INTERRUPTED else f"error: {cause}", *notes):
        messages.say(line)
    if getattr(options, "json", False):
        messages.print_json({}, "interrupted" if code == INTERRUPTED else cause, notes)
    return code
