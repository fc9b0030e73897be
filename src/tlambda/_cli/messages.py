"""What a command says beside its summary, in the words of the command line."""

import contextlib
import json
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

# The library's arguments that a flag of another name supplies.
_RENAMED = {"s": "sparsity", "b": "data", "M": "matrix"}
# An argument is named as `name`, as name= or name=value, or as the subject of a sentence.
_ARGUMENT = re.compile(
    r"`(?P<quoted>\w+)`"
    r"|(?<![^\s(])(?P<keyword>\w+)(?: = |=)(?P<value>[\"']\w+[\"']|[\w.+-]*\w|)"
    r"|^(?P<subject>\w+)(?= (?:must|has|is|contains|does|needs|of)\b)"
)

_warned: list[str] = []  # during the running command


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def on_terminal() -> bool:
    return sys.stderr.isatty()


def printable(text: str) -> str:
    """Names come from files, and a terminal would obey the control characters in them."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def say(text: str) -> None:
    print(f"tlambda: {printable(text)}", file=sys.stderr)


def with_flags(text: str, options: Namespace) -> str:
    """A message of the library, with this command's flags in place of the arguments it names."""
    given = vars(options)

    def replace(match: re.Match[str]) -> str:
        word = match["quoted"] or match["keyword"] or match["subject"]
        name, value = _RENAMED.get(word, word), (match["value"] or "").strip("\"'")
        is_file_name = any(
            isinstance(spec, str) and "." in spec and text.startswith(spec, match.start())
            for spec in given.values()
        )
        if name not in given or is_file_name or value == "False":
            return match[0]
        if match["subject"] and name in ("data", "matrix"):
            value = given[name] or ""
        return f"{flag(name)} {({'True': '', 'None': 'auto'}).get(value, value)}".rstrip()

    return _ARGUMENT.sub(replace, text)


@contextlib.contextmanager
def showing_warnings(options: Namespace) -> Iterator[None]:
    def show(message: Any, *_: Any, **__: Any) -> None:
        _warned.append(with_flags(str(message), options))
        say(f"warning: {_warned[-1]}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # Other libraries' business.
        warnings.showwarning = show
        try:
            yield
        finally:
            _warned.clear()


def print_json(summary: dict[str, Any], error: str | None, notes: Sequence[str] = ()) -> None:
    """The one object that --json prints, however the command ends."""
    print(json.dumps({**summary, "error": error, "warnings": [*_warned, *notes]}))
