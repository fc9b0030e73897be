"""Every command's flags and help, one module a command. None of them imports NumPy."""

import argparse
from typing import Any, NoReturn

from tlambda._cli.flags import compile, paper, phase, reconstruct, recover

COMMANDS = {
    "recover": recover,
    "reconstruct": reconstruct,
    "phase": phase,
    "paper": paper,
    "compile": compile,
}


class UsageError(SystemExit):
    """argparse's exit after it has printed what is wrong with the flags."""

    def __init__(self, code: Any, message: str) -> None:
        super().__init__(code)
        self.message = message


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        try:
            super().error(message)
        except SystemExit as stop:
            raise UsageError(stop.code, message) from None


def parser(version: str) -> argparse.ArgumentParser:
    # No abbreviations: a later flag would break a script that relied on one.
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    root = _Parser(
        prog="tlambda",
        description="Sparse recovery and phase retrieval by projection methods.",
        epilog="examples:\n  tlambda paper\n"
        "  tlambda recover --matrix M.npy --data b.npy --sparsity 20 --out x.npz\n"
        "  tlambda phase --help",
        **style,
    )
    root.add_argument("--version", action="version", version=f"tlambda {version}")
    commands = root.add_subparsers(dest="command", required=True)
    for name, flags in COMMANDS.items():
        texts = {"help": flags.SUMMARY, "description": flags.SUMMARY, "epilog": flags.EPILOG}
        flags.add_flags(commands.add_parser(name, **texts, **style))
    return root
