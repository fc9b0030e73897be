"""`tlambda phase`."""

import dataclasses
import math
import threading
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlambda import _checks, _methods
from tlambda._batches import Batch, Columns
from tlambda._cli.cluster import dask_client, warn_if_idle
from tlambda._cli.flags.phase import METHODS
from tlambda._cli.messages import on_terminal
from tlambda._cli.operator_patterns import patterns_of
from tlambda._cli.outputs import Outputs
from tlambda._cli.patterns import Pattern
from tlambda._cli.phase_plot import draw_retrieval, draw_retrievals
from tlambda._files import bart
from tlambda._files.results import Outline
from tlambda._machine import worker_count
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
from tlambda._sets.moduli import Magnitude
from tlambda._sets.sparse import Sparse
from tlambda._types import Array

_WITH_PARAMETER: dict[str, Callable[[float], _methods.Method]] = {
    "tlambda": _methods.TLambda,
    "raar": _methods.RAAR,
    "gap": _methods.GAP,
    "rrr": _methods.RRR,
    "hio": _methods.HIO,
}
_STARTS_TO_COMPARE = 4
# A start needs no second if the next has so many times its error, or on noisy data so much more.
_CLEAR_RATIO, _CLEAR_GAP = 3, 0.1
# True images came within 1.3 times the counting noise. A residual below the floor hardly shows in
# the image, and one above the ceiling is no fit, whatever the noise of values that are not counts.
_FAR_ABOVE_NOISE, _RESIDUAL_FLOOR, _RESIDUAL_CEILING = 3, 0.03, 0.5
# Through an operator, pure noise is fitted to about 0.45 of the share that the unknowns leave over.
_CEILING_WITH_OPERATOR = 0.3
_BULKY = ("x", "average", "support", "prtf", "prtf_frequencies")


@dataclass(frozen=True)
class _Retriever:
    """What solves one pattern. It is sent to a cluster's workers."""

    options: Namespace
    method: _methods.Method | list[Stage] | None
    shrinkwrap: Shrinkwrap | bool
    support: Array | None
    workers: int  # for the starts

    def plan(self, measured: FourierMagnitude | Magnitude) -> Plan:
        options, mask = self.options, self.support
        kind = {"real": options.real, "nonneg": options.nonneg}
        constraint: Set | None = None
        if options.sparsity is not None:
            constraint = Sparse(options.sparsity, **kind)
        elif mask is not None:
            constraint = Support(mask, **kind)
        elif isinstance(measured, FourierMagnitude):
            constraint = Support(autocorrelation_support(measured), **kind)
        elif options.nonneg or (options.real and options.masks):  # A matrix can itself be real.
            constraint = Support(np.ones(measured._shape, bool), **kind)
        return checked_plan(
            measured,
            constraint,
            method=self.method,
            goal=options.goal,
            max_iter=options.max_iter,
            shrinkwrap=self.shrinkwrap,
        )

    def retrieve(self, plan: Plan, **watching: Any) -> PhaseResult:
        rng = _checks.generator("--seed", self.options.seed)
        return run_starts(plan, self.options.starts, rng, self.workers, **watching)

    def __call__(
        self, pattern: Pattern | None, abandoned: threading.Event | None = None
    ) -> Columns:
        arrays: dict[str, Any] = {"status": np.uint8(Status.INVALID_INPUT)}
        if pattern is not None:
            result = self.retrieve(self.plan(pattern.measured), abandoned=abandoned)
            arrays = _arrays(result, pattern)
        return {name: np.asarray(value)[None] for name, value in arrays.items()}


class _Retrievals(Batch):
    """A stack shares the threads among its patterns, and a lone pattern among its starts."""

    most_rows = 1
    solver: _Retriever

    def __init__(self, options: Namespace) -> None:
        workers, method = worker_count(options.workers), _method(options)
        if options.max_iter is not None:
            _checks.integer("--max-iter", options.max_iter, 1)
        if options.noise is not None:
            _checks.number("--noise", options.noise)
        if options.sparsity is not None and (options.shrinkwrap or options.threshold is not None):
            raise ValueError("--shrinkwrap and --threshold only go with --support, not --sparsity")
        fixed = None if options.threshold is None else Shrinkwrap(threshold=options.threshold)
        self.patterns = patterns = patterns_of(options)
        has_operator = bool(options.matrix or options.masks)
        is_free = options.sparsity is None and patterns.support is None
        self.needs_support = is_free and not has_operator
        if options.starts is None:
            options.starts = _STARTS_TO_COMPARE if is_free or has_operator else 1
        _checks.integer("--starts", options.starts, 1)
        self.options, self.total = options, len(patterns.rows)
        super().__init__(workers if self.total >= workers else 1, None)
        shrinkwrap = fixed or options.shrinkwrap or self.needs_support
        start_workers = min(workers // self.workers, options.starts)
        self.solver = _Retriever(options, method, shrinkwrap, patterns.support, start_workers)

    def send_to(self, executor: Any) -> None:
        """Each of its threads takes one pattern at a time."""
        super().__init__(self.options.workers, executor)
        self.solver = dataclasses.replace(self.solver, workers=1)

    def read(self, rows: range) -> tuple[Any, ...]:
        return (None if rows.start in self.patterns.faults else self.patterns.read(rows.start),)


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
    if text.lower() in ("auto", "tlambda:auto"):
        return _methods.TLambda("auto")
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


def _arrays(result: PhaseResult, pattern: Pattern) -> dict[str, Any]:
    arrays = {
        "x": result.x,
        "status": np.uint8(result.status),
        "iterations": result.iterations,
        "residual": result.error,
        "share": result.share,
        "start_residuals": result.errors,
        "support": result.support,
        "center": pattern.center,
        "noise": pattern.noise,
    }
    if result.errors.size > 1:
        names = ("good_starts", "average", "agreement", "prtf", "prtf_frequencies")
        arrays |= {name: getattr(result, name) for name in names}
    return {name: value for name, value in arrays.items() if value is not None}


def _fault(
    row: dict[str, Any],
    goal: float | None,
    found_its_support: bool,
    noise: float | None = None,
    ceiling: float = _RESIDUAL_CEILING,
) -> str | None:
    """Why this result is not to be trusted. Using up the steps is how a run on noise ends."""
    if row["status"] == Status.INVALID_INPUT:
        return "the pattern is unusable"
    if row["status"] == Status.NON_FINITE:
        return "the search diverged"
    if row["status"] == Status.UNDERDETERMINED:
        return (
            "there are too few measurements, or they leave part of the image open, and the support "
            "does not constrain it; give a tighter one (with shrinkwrap, a higher --threshold), "
            "and check --known"
        )
    if goal and row["status"] != Status.GOAL_REACHED:
        return "it did not reach --goal; raise --max-iter or --starts"
    if goal and not found_its_support:  # On a support of the search's choosing it proves little.
        return None
    return _disagreement(row) or _poor_fit(
        row["residual"], row.get("noise", math.nan), noise, ceiling
    )


def _ceiling(plan: Plan) -> float:
    """The residual above which nothing was found, whatever the noise."""
    if plan.model.is_pattern:
        return _RESIDUAL_CEILING
    pixels = math.prod(plan.model.shape) if plan.first_mask is None else int(plan.first_mask.sum())
    pixels = plan.constraint.s if isinstance(plan.constraint, Sparse) else pixels
    unknowns = pixels * (1 if plan.is_real or plan.dtype.kind != "c" else 2)
    return max(_CEILING_WITH_OPERATOR * (1 - unknowns / plan.model.known_count), _RESIDUAL_FLOOR)


def _poor_fit(residual: float, counted: float, stated: float | None, ceiling: float) -> str | None:
    """Starts agree on the wrong image too, if the pattern has pixels that no image explains."""
    noise = counted if stated is None else stated
    if math.isnan(noise):
        most, than = ceiling, "any noise that leaves an image"
    else:
        most = max(_FAR_ABOVE_NOISE * noise, _RESIDUAL_FLOOR)
        than = "the counting noise" if stated is None else "--noise"
    if residual <= most:
        return None
    return (
        f"the residual is far above {than}, so do not trust the image; look for gaps, hot or "
        "saturated pixels (--bad-pixels, --saturation), and check the centre and the support. If "
        "the detector is noisier than its counts say, pass --noise"
    )


def _disagreement(row: dict[str, Any]) -> str | None:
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


def _summary(result: PhaseResult, pattern: Pattern, as_json: bool) -> dict[str, Any]:
    summary: dict[str, Any] = {
        "status": str(result.status),
        "iterations": result.iterations,
        "residual": result.error,
    }
    for name, value in (("share", result.share), ("noise", pattern.noise)):
        if not math.isnan(value):
            summary[name] = value
    if pattern.center is not None:
        place = (pattern.center.round(2) + 0).tolist()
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
    patterns, is_real = batch.patterns, options.real or options.nonneg
    images = 1 + (options.starts > 1)
    size = math.prod(patterns.shape) * (1 + images * (8 if is_real else 16))
    sizes = bart.sizes_of(patterns.shape, problems=batch.total)
    outline = Outline(size, patterns.shape, patterns.rows.problems, sizes)
    outputs = Outputs(options, patterns.paths, patterns.fingerprints, outline)
    began = time.perf_counter()
    first = patterns.read(patterns.first_good)
    plan = batch.solver.plan(first.measured)  # For a stack too, to refuse bad flags at once.
    if is_real and (asymmetry := asymmetry_warning(first.measured, "--recenter")):
        warnings.warn(asymmetry, stacklevel=1)
    ceiling = _ceiling(plan)
    if patterns.rows.is_batch:
        return _run_stack(batch, outputs, began, ceiling)

    warn_if_idle(options.scheduler)
    patterns.warn_of_unsure_centers()
    if plan.model.norm == 0:
        raise ValueError("what --crop leaves of the pattern is zero; check its centre")
    result = batch.solver.retrieve(plan, progress=on_terminal())
    outputs.save(arrays := _arrays(result, first))
    summary = _summary(result, first, options.json) | {"seconds": time.perf_counter() - began}
    outputs.plot(draw_retrieval, first.measured, result)
    fault = _fault(arrays, options.goal, batch.needs_support, options.noise, ceiling)
    outputs.report(summary, fault)
    return fault is None


def _run_stack(batch: _Retrievals, outputs: Outputs, began: float, ceiling: float) -> bool:
    options, total = batch.options, batch.total
    with dask_client(options.scheduler) as executor:
        if executor:
            batch.send_to(executor)
        with outputs.stream(batch, bulky=_BULKY) as columns:
            seconds = time.perf_counter() - began
            small = {name: column for name, column in columns.items() if name not in _BULKY}
            rows = ({name: column[row] for name, column in small.items()} for row in range(total))
            faults = [
                _fault(row, options.goal, batch.needs_support, options.noise, ceiling)
                for row in rows
            ]
            is_failed = np.array([bool(fault) for fault in faults])
            outputs.plot(draw_retrievals, columns, is_failed)
    batch.patterns.warn_of_unsure_centers()
    summary = {"problems": total, "worst_residual": float(np.fmax.reduce(columns["residual"]))}
    if "agreement" in columns:
        summary["least_agreement"] = float(np.fmin.reduce(columns["agreement"]))
    advice = ". ".join(
        f"in {faults.count(fault)} of {total} problem(s) {fault}"
        for fault in dict.fromkeys(filter(None, faults))
    )
    outputs.report(summary | {"seconds": seconds}, advice or None, np.flatnonzero(is_failed))
    return not advice
