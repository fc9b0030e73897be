"""`tlambda phase`."""

import math
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tlambda import _checks, _methods
from tlambda._cli import hints, plots
from tlambda._cli.flags.phase import METHODS
from tlambda._cli.measurements import read_mask
from tlambda._cli.outputs import Outputs, on_terminal
from tlambda._cli.stacks import Layout, Stack, digest, layouts, only_layout
from tlambda._files.source import open_source
from tlambda._files.variable import FileError
from tlambda._machine import require_memory, worker_count
from tlambda._phase.retrieve import PhaseResult, retrieve_phase
from tlambda._result import Status
from tlambda._sets.geometry import Support
from tlambda._sets.magnitude import FourierMagnitude
from tlambda._sets.sparse import Sparse
from tlambda._types import Array

_WITH_PARAMETER: dict[str, Callable[[float], _methods.Method]] = {
    "tlambda": _methods.TLambda,
    "raar": _methods.RAAR,
    "rrr": _methods.RRR,
    "hio": _methods.HIO,
}


class _Problems:
    """The patterns and what they share, read and checked."""

    def __init__(self, options: Namespace) -> None:
        self._options, self._method = options, _method(options.method)
        self._label = "--magnitudes" if options.magnitudes else "--intensities"
        source = open_source(options.magnitudes or options.intensities, options.decimal)
        masks = {
            name: read_mask(f"--{name}", spec, options.decimal)
            for name in ("known", "support")
            if (spec := getattr(options, name))
        }
        self.paths = [source.path, *(found[0].path for found in masks.values())]
        self.known, support = (
            masks[name][1] if name in masks else None for name in ("known", "support")
        )
        if len(items := list({mask.shape for _, mask in masks.values()})) > 1:
            raise FileError(f"--known and --support differ in shape: {items[0]} and {items[1]}")
        if items:
            layout = only_layout(source, layouts(source, items, options.batch_axis), items)
        elif options.batch_axis:
            axis = 0 if options.batch_axis == "first" else len(source.shape) - 1
            layout = Layout(source.shape[:axis] + source.shape[axis + 1 :], axis)
        else:
            layout = Layout(source.read_squeezed().shape, None)
            if len(layout.item) == 3:
                warnings.warn(
                    f"{source.label} is read as one 3-D pattern; for a stack, pass --batch-axis",
                    stacklevel=1,
                )
        self.shape, self.rows = layout.item, Stack(source, layout, lambda part: part)
        kind = {"real": options.real, "nonneg": options.nonneg}
        self._constraint = (
            Sparse(options.sparsity, **kind) if support is None else Support(support, **kind)
        )
        self.fingerprints = {
            self._label[2:]: self.rows.digest(self._check),
            "known": digest(self.known),
            "support": digest(support),
        }

    def _check(self, first: int, patterns: Array) -> None:
        for number, pattern in enumerate(patterns, first):
            name = self._label + (f" (pattern {number})" if self.rows.is_batch else "")
            values = _checks.array(name, pattern, finite=False, real=True)
            values = values if self.known is None else np.where(self.known, values, 0)
            advice = "at a measured pixel; mark such pixels with --known"
            _checks.require(name, np.isfinite(values), f"NaN or infinity {advice}")
            _checks.require(name, values >= 0, f"a negative value {advice}")

    def magnitudes(self, row: int) -> Array:
        values = _checks.array(self._label, self.rows[row : row + 1][0], finite=False)
        values = values if self.known is None else np.where(self.known, values, 0)
        return values if self._options.magnitudes else np.sqrt(values)

    def solve(self, row: int, workers: int, progress: bool) -> PhaseResult:
        options = self._options
        magnitude_set = FourierMagnitude(
            self.magnitudes(row),
            known=self.known,
            real=options.real or options.nonneg,
            norm=options.norm or "backward",
            centered=options.centered,
        )
        names = ("starts", "seed", "goal", "max_iter", "shrinkwrap")
        settings = {name: getattr(options, name) for name in names}
        return retrieve_phase(
            magnitude_set,
            self._constraint,
            method=self._method,
            workers=workers,
            progress=progress,
            **settings,
        )


def _method(text: str | None) -> _methods.Method | None:
    if text is None:
        return None
    name, _, value = text.lower().partition(":")
    _checks.choice("--method", name, METHODS)
    if name in ("dr", "ap"):
        if value:
            raise ValueError(f"--method {name} takes no value")
        return _methods.DouglasRachford() if name == "dr" else _methods.AlternatingProjections()
    try:
        parameter = float(value)
    except ValueError:
        raise ValueError(f"--method {name} needs a number, as in {name}:0.9") from None
    return _WITH_PARAMETER[name](parameter)


def _arrays(result: PhaseResult) -> dict[str, Any]:
    arrays = {
        "x": result.x,
        "status": np.uint8(result.status),
        "iterations": result.iterations,
        "residual": result.error,
        "share": result.share,
        "start_residuals": result.errors,
    }
    return arrays if result.support is None else arrays | {"support": result.support}


def run(options: Namespace) -> bool:
    workers = worker_count(options.workers)
    if options.max_iter is not None:
        _checks.integer("--max-iter", options.max_iter, 1)
    if options.shrinkwrap and not options.support:
        raise ValueError("--shrinkwrap only goes with --support")
    problems = _Problems(options)
    total = len(problems.rows)
    size = total * math.prod(problems.shape) * (9 if options.real or options.nonneg else 17)
    require_memory(size, f"the images of {total} pattern(s)")
    outputs = Outputs(options, problems.paths, problems.fingerprints, size)
    first = problems.magnitudes(0)
    known = np.arange(first.size) if problems.known is None else np.flatnonzero(problems.known)
    hints.warn_if_miscentered(first.shape, known, first.ravel()[known], options.centered)
    if options.real or options.nonneg:
        hints.warn_if_asymmetric(first, problems.known, options.centered)
    began = time.perf_counter()
    summary: dict[str, Any]
    if problems.rows.is_batch:

        def solve(chunks: list[range]) -> Iterator[tuple[range, dict[str, Array]]]:
            for rows in chunks:
                found = _arrays(problems.solve(rows.start, workers, False))
                yield rows, {name: np.asarray(value)[None] for name, value in found.items()}

        arrays = outputs.run_batch(total, 1, solve, {})
        summary = {"problems": total, "worst_residual": float(arrays["residual"].max())}
        picture: tuple[Any, ...] = (plots.draw_batch, arrays["residual"], arrays["iterations"])
    else:
        result = problems.solve(0, workers, on_terminal())
        outputs.save(arrays := _arrays(result))
        summary = {name: arrays[name] for name in ("iterations", "residual", "share")}
        summary = {"status": str(result.status), **summary}
        pattern = first if options.centered else np.fft.fftshift(first)
        picture = (plots.draw_phase, pattern, result.x, f"residual {result.error:.2g}")
    summary["seconds"] = time.perf_counter() - began
    outputs.plot(*picture)
    # Without a goal, using up the steps is how a run on measured data normally ends.
    wanted = [Status.GOAL_REACHED] if options.goal else [Status.CONVERGED, Status.MAX_ITER]
    unsolved = int(np.count_nonzero(~np.isin(arrays["status"], wanted)))
    fault = "did not reach --goal; raise --max-iter or --starts" if options.goal else "diverged"
    outputs.report(summary, f"{unsolved} of {total} problem(s) {fault}" if unsolved else None)
    return not unsolved
