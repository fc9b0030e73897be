"""`recover`: the sparse signal that fits one vector of measurements."""

import functools
import math
import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda._operators.base import Operator
from tlambda._operators.fourier import PartialFourier
from tlambda._operators.matrix import as_operator
from tlambda._recovery import cautions, guess
from tlambda._recovery.job import Found, Job, filled
from tlambda._recovery.quick import USUAL_STEP
from tlambda._recovery.settings import MOST_ROUNDS, Demands, Settings
from tlambda._result import Result, Status
from tlambda._types import Array
from tlambda.kernels._rows import STATE

_POOR_FIT = 0.05
_STATUSES = {status.value: status for status in Status}
_FIELDS = "status iterations change distance residual feasible took_usual_step"
_FIGURES = operator.itemgetter(*map((STATE.names or ()).index, _FIELDS.split()))


class RecoveryResult(Result):
    """A `Result` that also says how well `x` fits the data.

    Attributes
    ----------
    residual
        ‖Mx − b‖/‖b‖.
    feasible
        The residual is at rounding level, or within `noise` or `misfit`. Test this, not
        `converged`: a wrong support is a fixed point too.
    """

    _shown = ("feasible", "residual")

    def __init__(self, *, residual: float, feasible: bool, **common: Any) -> None:
        super().__init__(**common)
        self.residual, self.feasible = residual, feasible

    def __repr__(self) -> str:
        if self.feasible or not self.residual > _POOR_FIT:
            return super().__repr__()
        return (
            f"{super().__repr__()}\nA poor fit: unless that is noise, the signal may not be "
            "sparse. For images and spectra that are only compressible, use reconstruct."
        )


def recover(
    op: Any,
    b: ArrayLike,
    s: int | None = None,
    *,
    nonneg: bool = False,
    effort: str = "auto",
    noise: float | None = None,
    misfit: float | None = None,
    rtol: float | None = None,
    max_iter: int = MOST_ROUNDS,
    x0: Any = None,
) -> RecoveryResult:
    """Find the signal with at most `s` non-zeros that fits the measurements.

    Greedy choice with swaps, or T_λ with a jump to the fixed point on each support, finds the
    entries, and a plain step confirms them. On a dense matrix the residual is never above that of
    order-recursive matching pursuit, and the units of the columns do not matter.

    Parameters
    ----------
    op
        A `PartialFourier`, a `Matrix`, or anything that `Matrix` takes. Build it once and reuse
        it: it holds the plans and tables.
    b
        The measurements.
    s
        The most non-zeros; a little above the truth does no harm. None finds the smallest s that
        is feasible, up to half the measurements; noisy data then needs `noise` or `misfit`.
    nonneg
        The signal is real and not negative.
    effort
        What to do while the fit is not exact. "fast" keeps to the cheap routes. "auto" adds message
        passing and restarts where s is large enough against the measurements for those to fail.
        "thorough" tries everything, and for longer.
    noise
        The relative residual that noise explains, ‖error‖/‖b‖. Err on the high side.
    misfit
        The same as an absolute residual, ‖error‖. Give one of the two.
    rtol
        The relative change at which a step confirms an answer: by default 1e-12 in double
        precision and 2e-6 in single. A looser one needs a `noise` as large, or nothing is feasible.
    max_iter
        The most rounds of one quick run. Above the default, it also raises the budget of all
        routes in proportion. The result's `iterations` counts all routes.
    x0
        A signal or a result to start from, such as the last one of a stream. If it leads to
        no feasible or convincing fit, the usual search follows.
    """
    settings = Settings.checked(nonneg, effort, rtol, max_iter)
    demands = Demands.checked(s, noise, misfit, rows=None, stacklevel=2)
    op = as_operator(op, for_one_call=True)
    data = op._checked_data(b)
    job = Job.kept_by(op, settings, data.dtype)
    if x0 is not None:
        demands = demands._replace(x0=guess.checked(x0, op.signal_shape, job.dtype, None))
    found = job.solve(data[None], demands)
    result = _result(op, data, found)
    if result.feasible:
        reasons = cautions.ambiguities(job.dictionary, settings.nonneg, demands.s, found)
        if reasons is not None:
            cautions.warn(reasons, job.dictionary, demands.s, stacklevel=2)
    elif job.dtype.kind != "c" and "c" in (data.dtype.kind, op._dtype.kind):
        op._warn_unless_real(data, stacklevel=2)
    return result


def _result(op: Operator, b: Array, found: Found) -> RecoveryResult:
    """What a caller may never ask for is left to functions, which keep none of the tables alive."""
    status, iterations, change, gap, residual, feasible, took_usual_step = _FIGURES(
        found.states.item()
    )
    signal = iterate = functools.partial(_dense, op._shape, found.indices, found.values)
    if math.isnan(gap):
        gap = functools.partial(_gap, op._bare(), b.copy(), found)
        gap = gap() if op._may_change else gap
    if isinstance(op, PartialFourier) and took_usual_step and residual > 1e-12:
        iterate = functools.partial(_fixed_point, op._bare(), b.copy(), signal)
    return RecoveryResult(
        x=signal(),
        iterate=iterate,
        status=_STATUSES[status],
        iterations=iterations,
        change=change,
        gap=gap,
        residual=residual,
        feasible=feasible,
    )


def _gap(op: Operator, b: Array, found: Found) -> float:
    return float(filled(np.array([np.nan]), op, b[None], found.indices, found.values)[0])


def _dense(shape: tuple[int, ...], indices: Array, values: Array) -> Array:
    x = np.zeros(shape, values.dtype)
    x.put(indices, values)
    return x


def _fixed_point(op: Operator, b: Array, signal: Any) -> Array:
    """The iterate a + λ/(1 − λ)·A*(Aa − c) that belongs to the answer a."""
    x = signal()
    frame = op._frame(x.dtype)
    image = np.empty((1, frame.sample_size), frame.sample_dtype)
    frame.forward(x, image)
    c = frame.whiten(b.astype(frame.sample_dtype)[None])
    x += (USUAL_STEP - 1) * frame.window(frame.adjoint(image - c)[0])
    return x
