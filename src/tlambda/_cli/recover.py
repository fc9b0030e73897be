"""`tlambda recover`."""

import math
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from tlambda import _checks
from tlambda._cli import hints, measurements, plots
from tlambda._cli.cluster import dask_client
from tlambda._cli.measurements import Measurements
from tlambda._cli.outputs import Outputs
from tlambda._machine import worker_count
from tlambda._recovery.answers import Settings
from tlambda._recovery.batch import Batch
from tlambda._recovery.single import recover
from tlambda._result import Status
from tlambda._types import Array

_SCALARS = ("status", "feasible", "iterations", "residual")
_SIGNAL_ENTRIES_A_CHUNK, _MOST_ROWS_A_CHUNK = 1 << 21, 256
_POOR_FIT = (
    "the answer does not fit the data. For noisy data pass --noise; otherwise check --sparsity "
    "and the conventions, or try --effort thorough"
)


def run(options: Namespace) -> bool:
    if options.noise is not None:
        _checks.number("--noise", options.noise)
    worker_count(options.workers)
    found = measurements.load(options)
    return _batch(options, found) if found.rows.is_batch else _single(options, found)


def _single(options: Namespace, found: Measurements) -> bool:
    b = _checks.array(f"--data {options.data}", found.rows[0:1][0])
    if options.scheduler:
        warnings.warn("--scheduler is not used, as there is only one problem", stacklevel=1)
    size = math.prod(found.op.signal_shape) * (8 if options.real or options.nonneg else 16)
    outputs = Outputs(options, found.paths, found.fingerprints, size, found.op.signal_shape)
    hints.check_centering(options, found)
    began = time.perf_counter()
    result = recover(
        found.op,
        b,
        options.sparsity,
        nonneg=options.nonneg,
        effort=options.effort,
        noise=options.noise,
    )
    seconds = time.perf_counter() - began
    scalars = {name: getattr(result, name) for name in _SCALARS}
    outputs.save({"x": result.x, **scalars, "status": np.uint8(result.status)})
    outputs.plot(plots.draw_signal, result.x, f"residual {result.residual:.2g}")
    nonzeros = int(np.count_nonzero(result.x))
    advice = None if result.converged else result.status.message
    if not result.feasible:
        hints.suggest_conventions(options, found, b, options.sparsity or nonzeros, result.residual)
        advice = advice or _POOR_FIT
    summary = {**scalars, "status": str(result.status), "nonzeros": nonzeros, "seconds": seconds}
    outputs.report(summary, advice)
    return advice is None


def _batch(options: Namespace, found: Measurements) -> bool:
    if options.sparsity is None:
        raise ValueError("--sparsity auto is for one problem; a batch needs a number")
    settings = Settings.checked(options.nonneg, options.effort, options.noise)
    shape, total = found.op.signal_shape, len(found.rows)
    size = total * (min(options.sparsity, math.prod(shape)) * 24 + 32)
    outputs = Outputs(options, found.paths, found.fingerprints, size)
    hints.check_centering(options, found)
    began = time.perf_counter()
    with dask_client(options.scheduler) as executor:
        batch = Batch(found.op, found.rows, options.sparsity, settings, options.workers, executor)

        def solve(chunks: list[range]) -> Iterator[tuple[range, dict[str, Array]]]:
            for rows, answers in batch.solve(chunks):
                scalars = {name: answers.scalars[name] for name in _SCALARS}
                yield rows, {"indices": answers.indices, "values": answers.values, **scalars}

        # Not by the number of workers, which may differ when the job is resumed.
        rows = min(_MOST_ROWS_A_CHUNK, _SIGNAL_ENTRIES_A_CHUNK // math.prod(shape), total // 16)
        arrays = outputs.run_batch(total, max(1, rows), solve, {"signal_shape": shape})
    seconds = time.perf_counter() - began
    batch.warn_about(arrays, stacklevel=1)
    if empty := int(np.count_nonzero(arrays["feasible"] & ~arrays["values"].any(axis=1))):
        warnings.warn(
            f"the answer is zero for {empty} problem(s); is their data missing?", stacklevel=1
        )
    converged, residual = arrays["status"] == Status.CONVERGED, arrays["residual"]
    outputs.plot(plots.draw_batch, residual, arrays["iterations"])
    poor = np.flatnonzero(converged & ~arrays["feasible"])
    if poor.size:
        b = found.rows[poor[0] : poor[0] + 1][0]
        hints.suggest_conventions(options, found, b, options.sparsity, residual[poor[0]])
    unsolved = int(np.count_nonzero(~(converged & arrays["feasible"])))
    summary = {
        "problems": total,
        "converged": int(converged.sum()),
        "feasible": int(arrays["feasible"].sum()),
        "worst_residual": float(np.fmax.reduce(residual)),
        "seconds": seconds,
    }
    advice = f"{unsolved} of {total} problems are not solved"
    advice += f"; for {poor.size}, {_POOR_FIT}" if poor.size else ""
    outputs.report(summary, advice if unsolved else None)
    return not unsolved
