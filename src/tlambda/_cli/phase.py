"""`tlambda phase`."""

import math
import threading
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from tlambda import _checks, _methods
from tlambda._batches import Batch, Columns
from tlambda._cli import plots
from tlambda._cli.flags.phase import METHODS
from tlambda._cli.messages import on_terminal
from tlambda._cli.outputs import Outputs
from tlambda._cli.patterns import Patterns
from tlambda._cli.phase_plot import draw_retrieval
from tlambda._machine import require_memory, worker_count
from tlambda._phase.consensus import AGREEING
from tlambda._phase.pattern import asymmetry_warning, autocorrelation_support
from tlambda._phase.plan import Plan, checked_plan
from tlambda._phase.result import PhaseResult
from tlambda._phase.retrieve import run_starts
from tlambda._phase.schedule import Stage
from tlambda._phase.shrinkwrap import Shrinkwrap
from tlambda._result import Status
from tlambda._sets.base import Set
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
_STARTS_WITHOUT_SUPPORT = 4
# A start needs no second if the next has so many times its error, or on noisy data so much more.
_CLEAR_RATIO, _CLEAR_GAP = 3, 0.1


class _Retrievals(Batch):
    """A stack shares the threads among its patterns, and a lone pattern among its starts."""

    most_rows = 1

    def __init__(self, options: Namespace) -> None:
        workers, self._method = worker_count(options.workers), _method(options)
        if options.max_iter is not None:
            _checks.integer("--max-iter", options.max_iter, 1)
        if options.sparsity is not None and (options.shrinkwrap or options.threshold is not None):
            raise ValueError("--shrinkwrap and --threshold only go with --support, not --sparsity")
        self._fixed = None if options.threshold is None else Shrinkwrap(threshold=options.threshold)
        self.patterns = Patterns(options)
        self.needs_support = options.sparsity is None and self.patterns.support is None
        if options.starts is None:
            options.starts = _STARTS_WITHOUT_SUPPORT if self.needs_support else 1
        _checks.integer("--starts", options.starts, 1)
        self._options, self.total = options, len(self.patterns.rows)
        super().__init__(workers if self.total >= workers else 1, None)
        self._start_workers = min(workers // self.workers, options.starts)
        self.solver = self._solve_row

    def plan(self, measured: FourierMagnitude) -> Plan:
        options, mask = self._options, self.patterns.support
        kind = {"real": options.real, "nonneg": options.nonneg}
        constraint: Set
        if options.sparsity is not None:
            constraint = Sparse(options.sparsity, **kind)
        else:
            constraint = Support(
                autocorrelation_support(measured) if mask is None else mask, **kind
            )
        return checked_plan(
            measured,
            constraint,
            method=self._method,
            goal=options.goal,
            max_iter=options.max_iter,
            shrinkwrap=self._fixed or options.shrinkwrap or self.needs_support,
        )

    def retrieve(self, plan: Plan, **watching: Any) -> PhaseResult:
        rng = _checks.generator("--seed", self._options.seed)
        return run_starts(plan, self._options.starts, rng, self._start_workers, **watching)

    def read(self, rows: range) -> tuple[Any, ...]:
        return (
            (None, None) if rows.start in self.patterns.faults else self.patterns.read(rows.start)
        )

    def _solve_row(
        self, measured: FourierMagnitude | None, center: Array | None, abandoned: threading.Event
    ) -> Columns:
        arrays: dict[str, Any] = {"status": np.uint8(Status.INVALID_INPUT)}
        if measured is not None:
            arrays = _arrays(self.retrieve(self.plan(measured), abandoned=abandoned), center)
        return {name: np.asarray(value)[None] for name, value in arrays.items()}


def _method(options: Namespace) -> _methods.Method | list[Stage] | None:
    text, cycles = options.method, options.cycles
    if text is None or not {"@", ","} & set(text):
        if cycles is not None:
            raise ValueError("--cycles repeats a sequence, such as --method hio:0.9@150,er@50")
        return None if text is None else _one_method(text)
    stages = []
    for part in text.split(","):
        name, _, steps = part.strip().partition("@")
        if not steps.isdecimal() or int(steps) == 0:
            raise ValueError(
                f"--method needs the steps of each method, as in hio:0.9@150,er@50; not {part!r}"
            )
        stages.append((_one_method(name), int(steps)))
    return stages * (1 if cycles is None else _checks.integer("--cycles", cycles, 1))


def _one_method(text: str) -> _methods.Method:
    name, _, value = text.lower().partition(":")
    if _checks.choice("--method", name, METHODS) not in _WITH_PARAMETER:
        if value:
            raise ValueError(f"--method {name} takes no value")
        return _methods.DouglasRachford() if name == "dr" else _methods.AlternatingProjections()
    try:
        parameter = float(value)
    except ValueError:
        raise ValueError(f"--method {name} needs a number, as in {name}:0.9") from None
    try:
        return _WITH_PARAMETER[name](parameter)
    except ValueError as error:
        raise ValueError(f"--method {text}: {error}") from None


def _arrays(result: PhaseResult, center: Array | None) -> dict[str, Any]:
    arrays = {
        "x": result.x,
        "status": np.uint8(result.status),
        "iterations": result.iterations,
        "residual": result.error,
        "share": result.share,
        "start_residuals": result.errors,
        "support": result.support,
        "center": center,
    }
    if result.errors.size > 1:
        names = ("good_starts", "average", "agreement", "prtf", "prtf_frequencies")
        arrays |= {name: getattr(result, name) for name in names}
    return {name: value for name, value in arrays.items() if value is not None}


def _fault(row: dict[str, Any], goal: float | None, found_its_support: bool) -> str | None:
    """Why this result is not to be trusted. Using up the steps is how a run on noise ends."""
    if row["status"] == Status.INVALID_INPUT:
        return "the pattern is unusable"
    if row["status"] == Status.NON_FINITE:
        return "the search diverged"
    if row["status"] == Status.UNDERDETERMINED:
        return (
            "the support does not constrain the image, so noise would fit as well; give a tighter "
            "one or a higher --threshold, and check --known"
        )
    if goal and row["status"] != Status.GOAL_REACHED:
        return "it did not reach --goal; raise --max-iter or --starts"
    if goal and not found_its_support:  # On a support of the search's choosing it proves little.
        return None
    if not row.get("agreement", math.nan) < AGREEING:
        return None
    runner_up = np.sort(row["start_residuals"])[1]
    far_behind = min(_CLEAR_RATIO * row["residual"], row["residual"] + _CLEAR_GAP)
    if np.count_nonzero(row["good_starts"]) == 1 and runner_up > far_behind:
        return None
    return (
        "the starts do not agree: different images fit about as well, so do not trust this one; "
        "try more --starts, or a tighter support"
    )


def _summary(result: PhaseResult, center: Array | None, as_json: bool) -> dict[str, Any]:
    summary: dict[str, Any] = {
        "status": str(result.status),
        "iterations": result.iterations,
        "residual": result.error,
        "share": result.share,
    }
    if center is not None:
        place = (center.round(2) + 0).tolist()
        summary["center"] = place if as_json else ",".join(f"{at:g}" for at in place)
    if math.isnan(result.agreement):
        return summary | {"starts_agree": None if as_json else "not tested: try --starts 4"}
    good, agree = int(result.good_starts.sum()), result.agreement >= AGREEING
    whose = "the good starts'" if good > 1 else "the best two"
    apart = math.sqrt(2 * (1 - result.agreement))
    verdict = f"{'yes' if agree else 'no'}: {whose} images differ by {apart:.0%}"
    return summary | {
        "good_starts": good if as_json else f"{good} of {result.errors.size}",
        "agreement": result.agreement,
        "starts_agree": agree if as_json else verdict,
    }


def run(options: Namespace) -> bool:
    batch = _Retrievals(options)
    patterns, total = batch.patterns, batch.total
    is_stack, is_real = patterns.rows.is_batch, options.real or options.nonneg
    images = 1 + (options.starts > 1)
    size = total * math.prod(patterns.shape) * (1 + images * (8 if is_real else 16))
    require_memory(size, f"the images of {total} pattern(s)")
    outputs = Outputs(
        options, patterns.paths, patterns.fingerprints, size, None if is_stack else patterns.shape
    )
    began = time.perf_counter()
    measured, center = patterns.read(patterns.first_good)
    plan = batch.plan(measured)  # For a stack too, so that bad flags are refused before it starts.
    if is_real and (asymmetry := asymmetry_warning(measured, "--recenter")):
        warnings.warn(asymmetry, stacklevel=1)

    if not is_stack:
        if measured._measured_norm == 0:
            raise ValueError("what --crop leaves of the pattern is zero; check its centre")
        result = batch.retrieve(plan, progress=on_terminal())
        outputs.save(arrays := _arrays(result, center))
        summary = _summary(result, center, options.json) | {"seconds": time.perf_counter() - began}
        outputs.plot(draw_retrieval, measured, result)
        outputs.report(summary, fault := _fault(arrays, options.goal, batch.needs_support))
        return fault is None

    columns = outputs.stream(batch)
    rows = ({name: column[row] for name, column in columns.items()} for row in range(total))
    faults = [_fault(row, options.goal, batch.needs_support) for row in rows]
    summary = {"problems": total, "worst_residual": float(np.fmax.reduce(columns["residual"]))}
    if "agreement" in columns:
        summary["least_agreement"] = float(np.fmin.reduce(columns["agreement"]))
    summary["seconds"] = time.perf_counter() - began
    outputs.plot(plots.draw_batch, columns["residual"], columns["iterations"])
    advice = ". ".join(
        f"in {faults.count(fault)} of {total} problem(s) {fault}"
        for fault in dict.fromkeys(filter(None, faults))
    )
    outputs.report(summary, advice or None, np.flatnonzero([bool(fault) for fault in faults]))
    return not advice
