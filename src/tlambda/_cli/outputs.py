"""Where a command's results go: the result file, the plot, the summary, and a batch's journal."""

import contextlib
import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from tlambda import __version__
from tlambda._cli import plots
from tlambda._files.journal import Journal, journal_path
from tlambda._files.results import check_result_path, load_result, save_result
from tlambda._files.variable import FileError
from tlambda._optional import progress_bar
from tlambda._recovery.batch import split
from tlambda._types import Array

# They change how a job is run or shown, not its answer. Files count by content, not by name.
_INCIDENTAL = {"out", "plot", "force", "json", "workers", "scheduler"}
_DEFAULTS = {"order": "C", "norm": "backward"}
_FILE_FLAGS = {"mask", "indices", "matrix", "data", "magnitudes", "intensities", "known", "support"}


def on_terminal() -> bool:
    return sys.stderr.isatty()


class Outputs:
    """Made before solving, so that it finds out early if it cannot write."""

    def __init__(
        self, options: Namespace, inputs: list[Path], fingerprints: dict[str, str], size: int
    ) -> None:
        self._options, self._replace = options, options.force
        given = {name: value for name, value in vars(options).items() if name not in _INCIDENTAL}
        given |= {name: value for name, value in _DEFAULTS.items() if given.get(name, "") is None}
        self._settings = {**given, "sha256": fingerprints, "tlambda_version": __version__}
        self._identity = fingerprints | {
            f"--{name.replace('_', '-')}": value
            for name, value in given.items()
            if name not in _FILE_FLAGS
        }
        for path in filter(None, (options.out, options.plot)):
            if path.exists() and any(map(path.samefile, inputs)):
                raise FileError(f"{path} is one of the inputs, and is never replaced")
        if options.out:
            self._replace = self._replace or self._is_own_result()
            check_result_path(options.out, replace=self._replace, size=size)
        if options.plot:
            plots.check_plot_path(options.plot, replace=self._replace)

    def _is_own_result(self) -> bool:
        """Whether this job died between writing its result and removing its journal."""
        out = self._options.out
        if out.is_file() and journal_path(out).exists():
            with contextlib.suppress(FileError):
                return load_result(out)["settings"] == json.loads(json.dumps(self._settings))
        return False

    def save(self, arrays: dict[str, Any], tag: str | None = None) -> None:
        if self._options.out:
            save_result(self._options.out, arrays, self._settings, replace=self._replace, tag=tag)

    def plot(self, draw: Callable[..., None], *contents: Any) -> None:
        if self._options.plot:
            plots.save(self._options.plot, draw, *contents, replace=self._replace)

    def run_batch(
        self,
        total: int,
        chunk_rows: int,
        solve: Callable[[list[range]], Iterable[tuple[range, dict[str, Array]]]],
        common: dict[str, Any],
    ) -> dict[str, Array]:
        """Solve the chunks that no earlier run saved, save each, and write the whole result."""
        arrays: dict[str, Array] = {}
        done = np.zeros(total, bool)

        def keep(rows: range, parts: dict[str, Array]) -> None:
            for name, part in parts.items():
                if name not in arrays:
                    arrays[name] = np.empty((total, *part.shape[1:]), part.dtype)
                arrays[name][rows.start : rows.stop] = part
            done[rows.start : rows.stop] = True

        out = self._options.out
        journal = Journal(journal_path(out), self._identity) if out else None
        try:
            for rows, parts in journal.chunks() if journal else ():
                keep(rows, parts)
            if resumed := int(done.sum()):
                print(f"tlambda: resuming with {resumed} of {total} done", file=sys.stderr)
            pending = [r for r in split(total, chunk_rows) if not done[r.start : r.stop].all()]
            with progress_bar(on_terminal(), total, "problem", resumed) as tick:
                for rows, parts in solve(pending):
                    if journal:
                        journal.add(rows, parts)
                    keep(rows, parts)
                    tick(len(rows))
            self.save(arrays | common, tag="batch")
        except BaseException as error:
            if journal and done.any():
                error.add_note(
                    f"{done.sum()} of {total} problems are saved in {journal.path}; "
                    "run the same command to resume"
                )
            raise
        finally:
            if journal:
                journal.close()
        if journal:
            journal.path.unlink()
        return arrays

    def report(self, summary: dict[str, Any], advice: str | None = None) -> None:
        paths = {name: getattr(self._options, name) for name in ("out", "plot")}
        summary = summary | {name: str(path) for name, path in paths.items() if path}
        if self._options.json:
            # JSON has no NaN.
            unknown = [
                k for k, v in summary.items() if isinstance(v, float) and not math.isfinite(v)
            ]
            print(json.dumps(summary | dict.fromkeys(unknown)))
        else:
            for name, value in summary.items():
                print(
                    f"{name:<16}{value:.3g}" if isinstance(value, float) else f"{name:<16}{value}"
                )
        if advice:
            print(f"tlambda: {advice}", file=sys.stderr)
        if not self._options.out:
            print("tlambda: the result was not saved; pass --out FILE for that", file=sys.stderr)
