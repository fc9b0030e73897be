"""What `recover` tries, and in which order. `suits` holds the conditions."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tlambda._operators.frame import InnerSolveError
from tlambda._recovery import amp, greedy, quick, suits
from tlambda._recovery.case import ANY_GAIN, Case
from tlambda._types import Array
from tlambda.kernels._greedy import CLEAR_GAIN


class Route(NamedTuple):
    suits: Callable[[Case], Array | bool]  # which rows it is for
    run: Callable[[Case], None]  # It offers a trial to the case, which keeps the better answers.


def preconditioned(case: Case, run: Callable | None = None, share: float = ANY_GAIN) -> None:
    """All routes, or one, on an equivalent system. That proposes a support, to fit to the data."""
    inner = case.within(case.dictionary.stored or case.dictionary.whitened)
    (run or search)(inner)
    case.take_accounts(inner)
    case.offer(quick.refitted(case, *inner.signals(), fit=inner.states["feasible"]), share)


def growth_by_products(case: Case) -> None:
    if case.dictionary.stored:
        preconditioned(case, quick.by_growth)
    else:
        quick.by_growth(case)


def restarts(case: Case) -> None:
    case.states["convincing"] = suits.convincing_misfits(case)
    case.offer(greedy.pursuit(case.continued(), suits.restart_counts(case)), CLEAR_GAIN)


ROUTES = (
    Route(suits.greedy_is_dear, quick.from_zero),
    Route(suits.greedy_is_affordable, greedy.from_zero),
    Route(suits.needs_whitening, preconditioned),
    Route(suits.needs_growth, quick.by_growth),
    Route(suits.needs_message_passing, amp.passing),
    Route(suits.needs_restarts, restarts),
)
# For an operator that is known only by its products. Message passing gets orthogonal rows by LSQR.
ROUTES_BY_PRODUCTS = (
    Route(lambda case: True, quick.from_zero),
    Route(suits.needs_storing, functools.partial(preconditioned, share=CLEAR_GAIN)),
    Route(suits.lacks_a_fit, growth_by_products),
    Route(suits.needs_lsqr, amp.passing),
)


def search(case: Case) -> None:
    """Take each row down the table, until its fit is exact or a route has settled it."""
    is_open = case.states["is_open"]
    try:
        for route in ROUTES if case.dictionary.has_atoms else ROUTES_BY_PRODUCTS:
            if (suited := route.suits(case)) is not False:
                case.among(is_open.copy() if suited is True else is_open & suited, route.run)
                if not np.count_nonzero(is_open):
                    return
    except InnerSolveError:
        case.states["has_failed"] = True
