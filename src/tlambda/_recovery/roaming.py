"""The last resort: thousands of T_λ steps, which stumble on the answers to small problems."""

import numpy as np

from tlambda._recovery import quick
from tlambda._recovery.answers import Answers
from tlambda._recovery.case import Case
from tlambda.kernels._roam import roam
from tlambda.kernels._select import ranking_for

_STEPS_BETWEEN_FITS = 100


def roaming(case: Case, lam: float, growing: int, holding: int) -> None:
    """Let s grow from 1 over `growing` steps, hold it, and now and then fit the support."""
    tight = case.tightened()
    dictionary, terms, s = tight.dictionary, case.terms, int(case.limits.max())
    shares = np.minimum(np.arange(1, growing + holding + 1) / growing, 1)
    # The first half of the growth is too sparse to hold the answer.
    stages = np.split(shares, range(growing // 2, shares.size, _STEPS_BETWEEN_FITS))
    rows, state = np.arange(len(case.limits)), Answers.zeros(len(case.limits), s, dictionary.dtype)
    tails, ranking = np.zeros_like(tight.problems.c), ranking_for(False, terms.nonneg)
    for stage in stages:
        part, tight_part = case[rows], tight[rows]
        slots, view = quick.workspace(tight_part, s)
        roam(
            view,
            slots,
            tight_part.rows(state, part.limits),
            tails,
            lam,
            stage,
            ranking,
            terms.watch.state,
        )
        terms.watch.check()
        state.outcomes["iterations"] = stage.size
        part.offer(
            quick.refitted(part, tight_part.translated(state) if tight is not case else state)
        )
        case.best[rows] = part.best
        if not (going := ~part.best.outcomes["is_exact"]).any():
            return
        rows, state, tails = rows[going], state[going], tails[going]
