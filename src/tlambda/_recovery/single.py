"""`recover`: the sparse signal that fits one vector of measurements."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks
from tlambda._operators.frame import Frame
from tlambda._operators.matrix import as_operator
from tlambda._recovery.answers import MOST_ROUNDS, Settings
from tlambda._recovery.job import Job
from tlambda._recovery.sparsest import sparsest
from tlambda._result import Result, Status
from tlambda._types import Array


class RecoveryResult(Result):
    """A `Result` that also says how well `x` fits the data.

    Attributes
    ----------
    residual
        ‖Mx − b‖/‖b‖.
    feasible
        The residual is at rounding level, or at most `noise`. Test this, not `converged`: a wrong
        support is a fixed point too.
    """

    _shown = ("feasible", "residual")

    def __init__(self, *, residual: float, feasible: bool, **common: Any) -> None:
        super().__init__(**common)
        self.residual, self.feasible = residual, feasible


def recover(
    op: Any,
    b: ArrayLike,
    s: int | None = None,
    *,
    nonneg: bool = False,
    effort: str = "auto",
    noise: float | None = None,
    rtol: float | None = None,
    max_iter: int = MOST_ROUNDS,
) -> RecoveryResult:
    """Find the signal with at most `s` non-zeros that fits the measurements.

    It runs T_λ, jumping after each step to the fixed point on the current support, until a plain
    step confirms the answer.

    Parameters
    ----------
    op
        A `PartialFourier`, a `Matrix`, or anything that `Matrix` takes. Build it once and reuse
        it: it holds the plans or the factorisation.
    b
        The measurements.
    s
        The most non-zeros; a little above the truth does no harm. None finds the smallest s that
        is feasible, up to half the measurements; noisy data then needs `noise`.
    nonneg
        The signal is real and not negative.
    effort
        What to do while the answer is not feasible. "fast" stops. "auto" tries harder routes where
        s is large enough against the measurements for the quick one to fail. "thorough" always
        does, and for longer. The answer with the least residual is kept.
    noise
        The relative residual that noise explains, ‖error‖/‖b‖. Err on the high side.
    rtol
        The relative change at which a step confirms an answer: by default 1e-12 in double
        precision and 2e-6 in single. A looser one needs a `noise` as large, or nothing is feasible.
    max_iter
        The most rounds of one quick run. The result's `iterations` counts all routes.
    """
    settings = Settings.checked(nonneg, effort, noise, rtol, max_iter)
    s = None if s is None else _checks.integer("s", s)
    op = as_operator(op)
    data = op._checked_data(b)
    job = Job(op, settings, data.dtype, s)
    frame, rows = job.frame, data.astype(job.data_dtype)[None]
    answer = sparsest(job, rows) if s is None else job.solve(rows, s)
    status, feasible, iterations, change, gap, residual, _, lam = answer.scalars[0].item()
    if not feasible and frame.dtype.kind != "c":
        op._warn_unless_real(data, stacklevel=2)
    support = answer.support()
    return RecoveryResult(
        x=frame.signal(*support),
        iterate=functools.partial(_fixed_point, frame, rows, support, lam),
        status=Status(status),
        iterations=iterations,
        change=change,
        gap=gap,
        residual=residual,
        feasible=feasible,
    )


def _fixed_point(frame: Frame, b: Array, support: tuple[Array, Array], lam: float) -> Array:
    """The iterate a + λ/(1 − λ)·A*(Aa − c) that belongs to the answer a."""
    x = frame.signal(*support)
    if lam:
        image = np.empty((1, frame.sample_size), frame.sample_dtype)
        frame.forward(x, image)
        x += lam / (1 - lam) * frame.window(frame.adjoint(image - frame.whiten(b))[0])
    return x
