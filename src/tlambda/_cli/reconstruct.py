"""`tlambda reconstruct`."""

import math
import time
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlambda import _checks
from tlambda._cli import hints, inputs, measurements, plots
from tlambda._cli.cluster import dask_client, warn_if_idle
from tlambda._cli.maps import read_maps
from tlambda._cli.measurements import Measurements
from tlambda._cli.messages import with_flags
from tlambda._cli.outputs import Outputs
from tlambda._cli.reconstruct_plot import draw
from tlambda._cli.stacks import Lazy
from tlambda._files.results import Outline
from tlambda._machine import worker_count
from tlambda._reconstruction.batch import ReconstructionBatch
from tlambda._reconstruction.doubts import misfit_advice, warn_of_blind_spots
from tlambda._reconstruction.job import Job
from tlambda._reconstruction.model import Model, Settings
from tlambda._reconstruction.single import checked_job
from tlambda._result import Status
from tlambda._sets.wavelet import Wavelet
from tlambda._types import Array

_MOST_ROWS_DRAWN = 1024
_NEEDS_A_BASIS = "the answer misses much of the data; for an image, pass --basis haar"
_UNSETTLED = "the answer was still changing; raise --max-iter, or pass a larger --weight"


@dataclass(frozen=True)
class _Inputs:
    found: Measurements
    settings: Settings
    maps: Any  # None, one set, or rows with one for each problem

    def job(self, row: int) -> Job:
        is_stack = self.maps is not None and not isinstance(self.maps, np.ndarray)
        maps = self.maps[row : row + 1][0] if is_stack else self.maps
        return checked_job(*self.found.problem(row), maps, self.settings)

    def operators_and_data(self) -> tuple[Any, Any]:
        found = self.found
        if not (by_frame := found.by_frame):
            return found.op, found.rows
        total = len(found.rows)
        return Lazy(total, lambda row: by_frame(row)[0]), Lazy(total, lambda row: by_frame(row)[1])


def run(options: Namespace) -> bool:
    worker_count(options.workers)
    settings = _settings(options)
    found = measurements.load(options, has_channels=bool(options.channels or options.maps))
    shape = settings.shape or found.op.signal_shape
    given = _Inputs(found, settings, read_maps(options, found, shape) if options.maps else None)
    return _batch(options, given) if found.rows.is_batch else _single(options, given)


def _settings(options: Namespace) -> Settings:
    basis = None
    if options.basis.lower() != "none":
        try:
            basis = Wavelet(options.basis.lower(), options.levels)
        except ValueError as error:
            raise ValueError(str(error).replace("name must", "--basis must", 1)) from None
    elif options.levels is not None:
        raise ValueError("--levels only goes with a wavelet --basis")
    shape = inputs.stated_shape(options) if options.matrix and options.shape else None
    return Settings.checked(
        basis, options.weight, options.nonneg, options.max_iter, options.keep_samples, shape
    )


def _outputs(options: Namespace, found: Measurements, model: Model) -> Outputs:
    size = math.prod(model.answer_shape) * model.dtype.itemsize
    sizes = found.bart_sizes(model.shape, model.channels, model.has_maps)
    outline = Outline(size, model.answer_shape, found.rows.problems, sizes)
    outputs = Outputs(options, found.paths, found.fingerprints, outline)
    hints.check_centering(options, found)
    return outputs


def _advice(options: Namespace, model: Model, status: Status, residual: float) -> str | None:
    if status == Status.POOR_FIT:
        fault = with_flags(misfit_advice(model, residual), options)
        return fault if model.settings.basis or model.settings.keep_samples else _NEEDS_A_BASIS
    return {Status.CONVERGED: None, Status.MAX_ITER: _UNSETTLED}.get(status, status.message)


def _single(options: Namespace, given: _Inputs) -> bool:
    warn_if_idle(options.scheduler)
    began = time.perf_counter()
    job, found = given.job(0), given.found
    outputs, zero_filled = _outputs(options, found, job.model), job.zero_filled()
    answer = {name: column[0] for name, column in job.solve().items()}
    seconds, status = time.perf_counter() - began, Status(answer["status"])
    outputs.save(answer)
    outputs.plot(draw, job.model, zero_filled, answer["x"][None])
    warn_of_blind_spots(found.op, job.model, _checks.array("--data", found.rows[0:1]), stacklevel=1)
    advice = _advice(options, job.model, status, answer["residual"])
    summary = {name: answer[name].item() for name in ("iterations", "weight", "residual")}
    outputs.report({"status": str(status), **summary, "seconds": seconds}, advice)
    return advice is None


def _batch(options: Namespace, given: _Inputs) -> bool:
    found, began = given.found, time.perf_counter()
    with dask_client(options.scheduler) as executor:
        batch = ReconstructionBatch(
            *given.operators_and_data(), given.maps, given.settings, options.workers, executor
        )
        outputs = _outputs(options, found, batch.model)
        with outputs.stream(batch, bulky=["x"]) as columns:
            seconds = time.perf_counter() - began
            status, residual = columns["status"], columns["residual"]
            valid = np.flatnonzero(status != Status.INVALID_INPUT)
            if options.plot:
                _plot_batch(outputs, given, batch.model, columns, valid)
    batch.warn_about(columns, stacklevel=1)
    failed = np.flatnonzero(status != Status.CONVERGED)
    advice = f"{failed.size} of {batch.total} problems are not solved" if failed.size else None
    if unsettled := np.count_nonzero(status == Status.MAX_ITER):
        advice = f"{advice}; for {unsettled}, {_UNSETTLED}"
    if (poor := np.flatnonzero(status == Status.POOR_FIT)).size:
        reason = _advice(options, batch.model, Status.POOR_FIT, residual[poor].max())
        advice = f"{advice}; for {poor.size}, {reason}"
    summary = {
        "problems": batch.total,
        "converged": batch.total - failed.size,
        "median_weight": float(np.median(columns["weight"][valid])) if valid.size else math.nan,
        "worst_residual": float(np.fmax.reduce(residual)),
        "seconds": seconds,
    }
    outputs.report(summary, advice, failed_rows=failed)
    return advice is None


def _plot_batch(
    outputs: Outputs, given: _Inputs, model: Model, columns: dict[str, Any], valid: Array
) -> None:
    """Signals of one dimension are drawn as the rows of a picture; of others, the middle one."""
    if not valid.size:
        outputs.plot(plots.draw_batch, columns["residual"], columns["iterations"])
        return
    if len(model.shape) == 1:
        rows = valid[:: math.ceil(valid.size / _MOST_ROWS_DRAWN)]
    else:
        rows = valid[[valid.size // 2]]
    zero_filled = np.concatenate([given.job(row).zero_filled() for row in rows])
    outputs.plot(draw, model, zero_filled, columns["x"].take(rows), rows)
