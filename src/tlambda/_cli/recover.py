"""`tlambda recover`."""

import math
import time
import warnings
from argparse import Namespace

import numpy as np

from tlambda import _scaling
from tlambda._batches import Columns, listed
from tlambda._cli import hints, measurements, plots
from tlambda._cli.by_row import Targets, read_targets
from tlambda._cli.cluster import dask_client, warn_if_idle
from tlambda._cli.measurements import Measurements
from tlambda._cli.outputs import Outputs
from tlambda._files.results import Outline
from tlambda._machine import worker_count
from tlambda._recovery.batch import RecoveryBatch
from tlambda._recovery.settings import Settings
from tlambda._recovery.single import recover
from tlambda._result import Status
from tlambda._types import Array

_SCALARS = ("status", "feasible", "iterations", "residual")


def run(options: Namespace) -> bool:
    worker_count(options.workers)
    found = measurements.load(options)
    targets = read_targets(options, found)
    return (_batch if found.rows.is_batch else _single)(options, found, targets)


def _outputs(options: Namespace, found: Measurements, targets: Targets, size: int) -> Outputs:
    paths, fingerprints = found.paths + targets.paths, found.fingerprints | targets.fingerprints
    shape, problems = found.op.signal_shape, found.rows.problems
    outline = Outline(size, shape, problems, None if problems else found.bart_sizes(shape))
    return Outputs(options, paths, fingerprints, outline)


def _samples(found: Measurements, row: int) -> Array:
    return found.problem(row)[1]


def _single(options: Namespace, found: Measurements, targets: Targets) -> bool:
    b = _samples(found, 0)
    warn_if_idle(options.scheduler)
    size = math.prod(found.op.signal_shape) * (8 if options.real or options.nonneg else 16)
    outputs = _outputs(options, found, targets, size)
    hints.check_centering(options, found)
    demands = targets.demands(row=0)
    began = time.perf_counter()
    result = recover(found.op, b, nonneg=options.nonneg, effort=options.effort, **demands)
    seconds = time.perf_counter() - began
    scalars = {name: getattr(result, name) for name in _SCALARS}
    outputs.save({"x": result.x, **scalars, "status": np.uint8(result.status)})
    outputs.plot(plots.draw_signal, result.x, f"residual {result.residual:.2g}")
    nonzeros = int(np.count_nonzero(result.x))
    advice = None if result.converged else result.status.message
    if not result.feasible:
        hints.suggest_conventions(options, found, b, demands["s"] or nonzeros, result.residual)
        advice = advice or "the answer does not fit the data: " + hints.explain_poor_fit(
            options, result.residual, result.residual * _scaling.norm(b)
        )
    summary = {**scalars, "status": str(result.status), "nonzeros": nonzeros}
    summary |= {"text_rounding": demands["noise"]} if targets.is_from_digits else {}
    outputs.report(summary | {"seconds": seconds}, advice)
    return advice is None


def _batch(options: Namespace, found: Measurements, targets: Targets) -> bool:
    settings = Settings.checked(options.nonneg, options.effort)
    shape, total = found.op.signal_shape, len(found.rows)
    # With `auto` the width is not known yet.
    width = 1 if targets.sparsity is None else min(int(np.max(targets.sparsity)), math.prod(shape))
    outputs = _outputs(options, found, targets, width * 24 + 32)
    hints.check_centering(options, found)
    began = time.perf_counter()
    with dask_client(options.scheduler) as executor:
        batch = RecoveryBatch(
            found.op, found.rows, settings, options.workers, executor, **targets.demands()
        )
        names = ("indices", "values", *_SCALARS)
        with outputs.stream(batch, {"signal_shape": shape}, names) as columns:
            seconds = time.perf_counter() - began
    batch.warn_about(columns, stacklevel=1)
    _warn_of_missing_data(columns)
    outputs.plot(plots.draw_batch, columns["residual"], columns["iterations"])
    converged = columns["status"] == Status.CONVERGED
    failed = np.flatnonzero(~(converged & columns["feasible"]))
    summary = {
        "problems": total,
        "converged": int(converged.sum()),
        "feasible": int(columns["feasible"].sum()),
        "worst_residual": float(np.fmax.reduce(columns["residual"])),
    }
    summary |= {"text_rounding": float(targets.noise.max())} if targets.is_from_digits else {}
    advice = f"{failed.size} of {total} problems are not solved (rows {listed(failed)})"
    if (poor := np.flatnonzero(converged & ~columns["feasible"])).size:
        advice += _explain_poor_fits(options, found, columns, poor)
    outputs.report(summary | {"seconds": seconds}, advice if failed.size else None, failed)
    return not failed.size


def _warn_of_missing_data(columns: Columns) -> None:
    """Zeros fit exactly only where the data is zero; a row of noise alone leaves a residual."""
    is_empty = columns["feasible"] & (columns["residual"] == 0) & ~columns["values"].any(axis=1)
    if (rows := np.flatnonzero(is_empty)).size:
        warnings.warn(
            f"the answer is zero for {rows.size} problem(s) (rows {listed(rows)}); "
            "is their data missing?",
            stacklevel=1,
        )


def _explain_poor_fits(
    options: Namespace, found: Measurements, columns: Columns, poor: Array
) -> str:
    residuals = columns["residual"]
    misfit = 0.0
    if options.misfit is not None:
        misfit = max(residuals[row] * _scaling.norm(_samples(found, row)) for row in poor)
    worst = int(poor[np.argmax(residuals[poor])])
    nonzeros = int(np.count_nonzero(columns["values"][worst]))
    hints.suggest_conventions(options, found, _samples(found, worst), nonzeros, residuals[worst])
    advice = hints.explain_poor_fit(options, residuals[worst], misfit)
    return (
        f"; for {poor.size}, the answer does not fit the data. At worst, in row {worst}, {advice}"
    )
