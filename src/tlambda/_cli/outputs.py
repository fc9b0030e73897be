"""Where a command's results go: the result file, the plot, the summary, and a batch's journal."""

import contextlib
import math
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from tlambda import __version__
from tlambda._batches import Batch, Gathered, listed
from tlambda._cli import messages, plots
from tlambda._files.journal import Journal, differences, journal_path
from tlambda._files.results import Outline, check_result_path, load_result, save_result
from tlambda._files.variable import FileError, InputChanged
from tlambda._optional import progress_bar
from tlambda._types import Array

# They change how a job is run or shown, not its answer. Files count by content, not by name.
_INCIDENTAL = {"out", "plot", "force", "json", "workers", "scheduler"}
_DEFAULTS = {"order": "C", "norm": "backward"}
_FILE_FLAGS = {"mask", "indices", "matrix", "data", "maps", "points"}
_FILE_FLAGS |= {"magnitudes", "intensities", "known", "bad_pixels", "support", "masks"}

# A chunk is what an interruption loses, and each costs a write to disk.
_FEWEST_CHUNKS, _ROWS_A_CHUNK, _MOST_CHUNKS = 16, 256, 200

_TO_RESUME = "run the same command to resume"
_AFTER_A_CHANGE = (
    "all are of the old content. Put that back to resume, or delete this file to start again"
)


@contextlib.contextmanager
def _about(flag: str) -> Iterator[None]:
    try:
        yield
    except FileError as error:
        raise FileError(f"{flag}: {error}") from None


class Outputs:
    """Made before solving, so that it finds out early if it cannot write."""

    def __init__(
        self, options: Namespace, inputs: list[Path], fingerprints: dict[str, str], outline: Outline
    ) -> None:
        self._options, self._replace, self._outline = options, options.force, outline
        given = {name: value for name, value in vars(options).items() if name not in _INCIDENTAL}
        given |= {name: value for name, value in _DEFAULTS.items() if given.get(name, "") is None}
        self._settings = {**given, "sha256": fingerprints, "tlambda_version": __version__}
        self._identity = fingerprints | {
            messages.flag(name): value
            for name, value in given.items()
            if name not in _FILE_FLAGS and name not in fingerprints
        }
        for flag, path in (("--out", options.out), ("--plot", options.plot)):
            if path and path.exists() and any(map(path.samefile, inputs)):
                raise FileError(f"{flag}: {path} is one of the inputs, and is never replaced")
        if options.out:
            self._replace = self._replace or self._is_own_result()
            with _about("--out"):
                check_result_path(options.out, outline, replace=self._replace)
        if options.plot:
            with _about("--plot"):
                plots.check_plot_path(options.plot, replace=self._replace)

    def _is_own_result(self) -> bool:
        """Whether this job died between writing its result and removing its journal."""
        out = self._options.out
        if out.is_file() and journal_path(out).exists():
            with contextlib.suppress(FileError):
                differing = differences(load_result(out)["settings"], self._settings)
                return set(differing) <= {"tlambda_version"}
        return False

    def save(self, arrays: dict[str, Any], tag: str | None = None) -> None:
        if self._options.out:
            save_result(
                self._options.out,
                arrays,
                self._settings,
                replace=self._replace,
                tag=tag,
                bart_sizes=self._outline.bart_sizes,
            )

    def plot(self, draw: Callable[..., None], *contents: Any) -> None:
        if self._options.plot:
            plots.save(self._options.plot, draw, *contents, replace=self._replace)

    @contextlib.contextmanager
    def stream(
        self,
        batch: Batch,
        common: dict[str, Any] | None = None,
        names: Sequence[str] = (),
        bulky: Sequence[str] = (),
    ) -> Iterator[dict[str, Any]]:
        """Solve the rows that no earlier run saved, write the whole result, and yield its columns.

        The result is `common` and the batch's columns, or those of them in `names`. The `bulky`
        ones stay in the journal, as `SavedColumn`s to use within the block. They are dropped if
        there is nothing to write or draw.
        """
        out, gathered, journal = self._options.out, Gathered(batch.total), None
        if out or (bulky and self._options.plot):
            journal = Journal(out and journal_path(out), self._identity)
        try:
            _solve_the_rest(batch, gathered, journal, bulky)
            saved = journal.columns() if journal else {}
            columns = batch.finish(gathered.columns) | {n: saved[n] for n in bulky if n in saved}
            self.save({name: columns[name] for name in names or columns} | (common or {}), "batch")
            yield columns
        except BaseException as error:
            if out and (done := gathered.done.sum()):
                advice = _AFTER_A_CHANGE if isinstance(error, InputChanged) else _TO_RESUME
                place = journal_path(out)
                error.add_note(f"{done} of {batch.total} problems are saved in {place}; {advice}")
            raise
        finally:
            if journal:
                journal.close()
        if out:
            journal_path(out).unlink()

    def report(
        self, summary: dict[str, Any], advice: str | None = None, failed_rows: Array | None = None
    ) -> None:
        """Print the summary. `advice` says what went wrong; a batch gives its `failed_rows`."""
        paths = {name: getattr(self._options, name) for name in ("out", "plot")}
        summary = summary | {name: str(path) for name, path in paths.items() if path}
        if self._options.json:
            # JSON has no NaN.
            summary |= {
                k: None for k, v in summary.items() if isinstance(v, float) and not math.isfinite(v)
            }
            if failed_rows is not None:
                summary["failed_rows"] = failed_rows.tolist()
            messages.print_json(summary, advice)
        else:
            if failed_rows is not None and failed_rows.size:
                summary["failed_rows"] = listed(failed_rows)
            for name, value in summary.items():
                shown = f"{value:.3g}" if isinstance(value, float) else str(value)
                print(f"{name:<15} {messages.printable(shown)}")
        if advice:
            messages.say(advice)
        if not self._options.out:
            messages.say("the result was not saved; pass --out FILE for that")


def _solve_the_rest(
    batch: Batch, gathered: Gathered, journal: Journal | None, bulky: Sequence[str]
) -> None:
    def keep(rows: range, columns: dict[str, Array]) -> None:
        gathered.keep(rows, {name: part for name, part in columns.items() if name not in bulky})

    for rows, columns in journal.chunks() if journal else ():
        keep(rows, columns)
    total = batch.total
    if resumed := int(gathered.done.sum()):
        messages.say(f"resuming with {resumed} of {total} done")
    most = min(batch.chunk_rows, total // _FEWEST_CHUNKS, max(_ROWS_A_CHUNK, total // _MOST_CHUNKS))
    with progress_bar(messages.on_terminal(), total, "problem", resumed) as tick:
        for rows, columns in batch.solve(gathered.pending(max(1, most))):
            if journal:
                journal.add(rows, columns)
            keep(rows, columns)
            tick(len(rows))
