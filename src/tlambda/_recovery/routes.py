"""What `recover` tries, in which order, and at what budget."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tlambda._operators.frame import InnerSolveError
from tlambda._recovery import greedy, messages, quick
from tlambda._recovery.case import Case
from tlambda._recovery.settings import EFFORTS
from tlambda._types import Array


class Route(NamedTuple):
    name: str
    effort: str  # the least that runs it
    suits: Callable[[Case], Array | bool]  # which rows it is for
    run: Callable[[Case], None]  # offers its answers to the case


def _routes() -> tuple[Route, ...]:
    return (
        Route("quick", "fast", lambda c: ~_greedy_is_cheap(c), quick.from_zero),
        Route("greedy", "fast", _greedy_is_affordable, _greedy),
        Route("quick", "fast", _greedy_was_cut_short, quick.from_zero),
        Route("past s and back", "fast", _may_overshoot, lambda c: _greedy(c, True)),
        Route("evened rows", "fast", lambda c: c.dictionary.evened is not None, _evened),
        Route("growth", "auto", _needs_growth, quick.by_growth),
        Route("whitened", "fast", _may_whiten, _whitened),
        Route("messages, many sizes", "auto", _is_hard, _messages(messages.MANY_SIZES, 130)),
        Route("messages, one size", "auto", _is_hard, _messages(messages.ONE_SIZE, 130)),
        Route("messages, one value", "auto", _is_hard, _messages(messages.ONE_VALUE, 200)),
    )


def search(case: Case) -> None:
    """Take each row down the table, until its fit is exact or it is settled."""
    for route in ROUTES:
        if not (is_open := ~(case.is_settled | case.best.outcomes["is_exact"])).any():
            return
        if EFFORTS.index(route.effort) <= EFFORTS.index(case.terms.effort):
            try:
                case.among(is_open & route.suits(case), route.run)
            except InnerSolveError:
                case.best.outcomes["has_failed"] = True
                return


SWEEPS = 2.0
_FEW_MEASUREMENTS = 80


def _greedy(case: Case, overshoot: bool = False) -> None:
    most = _greedy_reach(case) if case.terms.fewest else None
    greedy.pursuit(case, 10 if case.terms.effort == "thorough" else SWEEPS, most, overshoot)


def _greedy_reach(case: Case) -> int:
    """The largest s that the greedy route can afford: it costs s²n, and s·n of memory."""
    dictionary, effort = case.dictionary, case.terms.effort
    if not dictionary.has_atoms:
        return 0
    if dictionary.has_columns:
        return dictionary.size if effort != "fast" or dictionary.has_small_table else 32
    work = 2**33 if effort == "thorough" else 2**28 if dictionary.is_coherent else 2**22
    return min(math.isqrt(work // dictionary.length), 2**25 // dictionary.length)


def _greedy_is_cheap(case: Case) -> Array:
    dictionary = case.dictionary
    if case.terms.fewest:
        return np.full(len(case.limits), _greedy_reach(case) > 0)
    if dictionary.has_columns:
        return case.limits <= (100 if dictionary.has_small_table else 12)
    is_wanted = dictionary.has_atoms and dictionary.is_coherent
    return case.limits <= (min(32, 2**20 // dictionary.length) if is_wanted else 0)


def _greedy_is_affordable(case: Case) -> Array | bool:
    reach = _greedy_reach(case)
    return reach > 0 if case.terms.fewest else case.limits <= reach


def _greedy_was_cut_short(case: Case) -> Array | bool:
    dictionary = case.dictionary
    if not case.terms.fewest or _greedy_reach(case) == 0:
        return False
    is_plain = dictionary.is_tight and not dictionary.is_coherent
    return ~case.best.outcomes["feasible"] & (is_plain | (case.best.counts < case.limits))


def _may_overshoot(case: Case) -> Array | bool:
    return (case.terms.nonneg or case.terms.effort == "thorough") and _greedy_is_affordable(case)


def _needs_growth(case: Case) -> Array | bool:
    dictionary = case.dictionary
    if not dictionary.has_atoms:
        return ~case.best.outcomes["feasible"]
    return case.is_cancelling & np.logical_not(_greedy_is_affordable(case))


def _is_near_the_limit(case: Case) -> Array:
    """With more measurements, a miss is all but unknown: the residual is noise, or s too small."""
    n, m, s = case.dictionary.size, case.dictionary.rank, np.maximum(case.sparsities, 1)
    return (m < 2.2 * s * np.log(math.e + n / s) + 3 * math.log(n)) | (
        case.terms.effort == "thorough"
    )


def _is_worth_more(case: Case) -> bool:
    """Few measurements by similar atoms are a sparse code of measured data, not a hidden signal."""
    dictionary = case.dictionary
    is_few = dictionary.rank < min(_FEW_MEASUREMENTS, dictionary.size)
    return case.terms.effort == "thorough" or not (is_few and dictionary.is_coherent)


def _may_whiten(case: Case) -> Array | bool:
    dictionary = case.dictionary
    if dictionary.is_tight or not _is_worth_more(case):
        return False
    is_needed = _is_near_the_limit(case) | dictionary.is_coherent | (not dictionary.has_atoms)
    is_met = case.best.outcomes["feasible"] & (case.terms.fewest or not dictionary.has_atoms)
    return is_needed & ~is_met


def _is_hard(case: Case) -> Array | bool:
    dictionary = case.dictionary
    if dictionary.rank >= dictionary.size or not _is_worth_more(case):
        return False
    return _is_near_the_limit(case) & (case.sparsities < dictionary.rank) & (case.sparsities > 1)


def _evened(case: Case) -> None:
    assert case.dictionary.evened is not None
    search(restated := case.restated(case.dictionary.evened))
    case.offer(quick.refitted(case, restated.translated(restated.best)))


def _whitened(case: Case) -> None:
    restated = case.restated(case.dictionary.whitened)
    restated.among(~restated.is_settled, quick.from_zero)
    case.offer(quick.refitted(case, restated.translated(restated.best)))


def _messages(starts: messages.Start, patience: float) -> Callable[[Case], None]:
    return lambda case: messages.passing(case, starts, patience)


ROUTES = _routes()
