"""Harder routes for a problem that the quick one leaves infeasible.

A rung runs plain T_λ near λ = 1, where it roams instead of settling on a wrong support, and now
and then hands its support to the quick route, which alone judges an answer.
"""

import math
from collections.abc import Iterator

import numpy as np

from tlambda._driver import Run
from tlambda._engines.sparse_affine import SparseAffineEngine
from tlambda._methods import TLambda
from tlambda._recovery.answers import Answers
from tlambda._recovery.quick import QuickRoute
from tlambda._result import Status
from tlambda._types import Array

# λ, the steps over which s grows from 1, and the steps for which it is then held.
_RUNGS = {
    "auto": ((0.9, 0, 150), (0.88, 900, 400), (0.9, 2500, 500)),
    "thorough": ((0.9, 0, 150), (0.88, 900, 400), (0.9, 2500, 500), (0.86, 6000, 1000)),
}
_STEPS_BETWEEN_CHECKS = 100


def may_climb(effort: str, route: QuickRoute) -> bool:
    n, m, s = math.prod(route.frame.shape), route.frame.rank, route.s
    if effort == "fast" or not 0 < s < n:
        return False
    # With more measurements than this the quick route all but never fails, so what is left of
    # the residual is noise or a too small s, and no rung can remove it.
    return effort == "thorough" or m < 2.2 * s * math.log(math.e + n / s) + 3 * math.log(n)


def better(first: Answers, second: Answers) -> Answers:
    """The better of two answers to one problem, charged with the iterations of both."""
    pair = (first, second)
    residuals, evened = (
        np.nan_to_num([answer.scalars[name][0] for answer in pair], nan=math.inf)
        for name in ("residual", "evened")
    )
    winner = int(residuals[1] < residuals[0])
    if first.is_feasible != second.is_feasible:
        winner = int(second.is_feasible)
    elif evened[winner] / 3 > evened[1 - winner]:  # It fits a few heavy rows and ignores the rest.
        winner = 1 - winner
    has_failed = any(a.scalars["status"][0] == Status.INNER_SOLVE_FAILED for a in pair)
    if has_failed and not pair[winner].is_feasible:
        pair[winner].scalars["status"] = Status.INNER_SOLVE_FAILED
    pair[winner].scalars["iterations"] = first.scalars["iterations"] + second.scalars["iterations"]
    return pair[winner]


def climb(route: QuickRoute, b: Array, best: Answers, effort: str) -> Answers:
    """The best answer for the one row of `b`, stopping at the first feasible one."""
    c = route.frame.whiten(b)
    for lam, growing, holding in _RUNGS[effort]:
        for steps, support in _roam(route, c, lam, growing, holding):
            best.scalars["iterations"] += steps
            best = better(best, route.solve(b, support))
            if best.is_feasible:
                return best
    return best


def _roam(
    route: QuickRoute, c: Array, lam: float, growing: int, holding: int
) -> Iterator[tuple[int, tuple[Array, Array]]]:
    """Yield the number of steps since the last yield, and the support reached."""
    engine = SparseAffineEngine(route.frame, c, route.s, route.ranking, None)
    run = Run(engine, TLambda(lam))

    def grow() -> None:
        share = min(1.0, (run.iterations + 1) / growing) if growing else 1.0
        engine.limit = math.ceil(route.s * share)

    grow()
    # The first half of the growth is too sparse to hold the answer.
    stops = np.arange(growing + holding, growing // 2, -_STEPS_BETWEEN_CHECKS)[::-1]
    for steps in np.diff(stops, prepend=0).tolist():
        if run.drive(steps, after_step=grow) != Status.MAX_ITER:
            return
        yield steps, engine.support()
