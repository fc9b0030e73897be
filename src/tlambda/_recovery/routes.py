"""What `recover` tries, in which order, and at what budget. `suits` holds the conditions."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from tlambda._operators.dictionary import Dictionary
from tlambda._operators.frame import InnerSolveError
from tlambda._recovery import quick, suits
from tlambda._recovery.case import Case
from tlambda._recovery.greedy import pursuit
from tlambda._recovery.messages import MANY_SIZES, ONE_SIZE, ONE_VALUE, passing
from tlambda._recovery.roaming import roaming
from tlambda._recovery.settings import EFFORTS
from tlambda._types import Array


class Route(NamedTuple):
    effort: str  # the least that takes it
    suits: Callable[[Case], Array | bool]  # which rows it is for
    run: Callable[[Case], None]  # It offers its answers to the case, which keeps the best.


def evened(case: Case) -> None:
    """The whole table again, with rows of one size."""
    _restated(case, case.dictionary.evened, search)


def whitened(case: Case) -> None:
    """The quick route, with orthonormal rows."""
    _restated(case, case.dictionary.whitened, quick.from_zero)


# fmt: off
# ruff: noqa: E501
ROUTES = (
    Route("auto",     suits.is_past_greedy,       partial(passing, starts=MANY_SIZES, patience=800)),
    # The cheap routes: T_λ with jumps, and greedy choice with swaps.
    Route("fast",     suits.greedy_is_dear,       quick.from_zero),
    Route("fast",     suits.codes_patches,        partial(pursuit, sweeps=0.5)),
    Route("fast",     suits.wants_greedy,         partial(pursuit, sweeps=2)),
    Route("fast",     suits.greedy_was_cut_short, quick.from_zero),
    # For similar atoms and badly scaled matrices.
    Route("fast",     suits.is_nonneg,            partial(pursuit, sweeps=2, overshoot=True)),
    Route("fast",     suits.has_uneven_rows,      evened),
    Route("auto",     suits.needs_growth,         quick.by_growth),
    Route("fast",     suits.needs_whitening,      whitened),
    # Near the limit of recovery.
    Route("auto",     suits.is_hard_and_untried,  partial(passing, starts=MANY_SIZES, patience=800)),
    Route("auto",     suits.is_hard_but_distinct, partial(passing, starts=ONE_SIZE, patience=500)),
    Route("auto",     suits.is_hard_but_distinct, partial(passing, starts=ONE_VALUE, patience=500)),
    Route("auto",     suits.is_small_and_hard,    partial(roaming, lam=0.9, growing=1500, holding=1000)),
    Route("thorough", suits.greedy_is_affordable, partial(pursuit, sweeps=20, overshoot=True)),
    Route("thorough", suits.is_hard,              partial(roaming, lam=0.88, growing=6000, holding=1000)),
)
# fmt: on


def search(case: Case) -> None:
    """Take each row down the table, until its fit is exact or it is settled."""
    for route in ROUTES:
        if not np.count_nonzero(is_open := ~(case.is_settled | case.best.outcomes["is_exact"])):
            return
        if EFFORTS.index(route.effort) <= EFFORTS.index(case.terms.effort):
            try:
                if (suited := route.suits(case)) is not False:
                    case.among(is_open & suited, route.run)
            except InnerSolveError:
                case.best.outcomes["has_failed"] = True
                return


def _restated(case: Case, dictionary: Dictionary | None, route: Callable[[Case], None]) -> None:
    """A restatement only proposes a support: the fit is always to the data as they were given."""
    assert dictionary is not None
    restated = case.restated(dictionary)
    restated.among(~restated.is_settled, route)
    case.offer(quick.refitted(case, restated.translated(restated.best)))
