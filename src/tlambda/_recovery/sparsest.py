"""Recovery where the sparsity is unknown."""

import math

from tlambda._recovery.answers import Answers
from tlambda._recovery.job import Job
from tlambda._recovery.ladder import better
from tlambda._types import Array

# The harder routes succeed most often with s just above the truth, so they try several.
_SHARES_OF_MOST = (0.45, 0.6, 0.8, 1.0)


def sparsest(job: Job, b: Array) -> Answers:
    """The feasible answer to one row with the least s found, or else the best fit."""

    def resumed(s: int) -> Answers:
        return job.solve_one(b, s, best.largest(s), "fast")

    # Past half the measurements, a fit no longer singles out one signal.
    most = job.n if job.frame.rank >= job.n else max(1, job.frame.rank // 2)
    best, s = job.solve_one(b, 0), 0
    while s < most and not best.is_feasible:
        s = min(most, 2 * s or 1)
        best = better(best, resumed(s))
    for share in _SHARES_OF_MOST:
        if not best.is_feasible:
            best = better(best, job.solve_one(b, math.ceil(share * most)))
    too_few, s = 0, int(best.counts[0]) - 1  # Without noise, this first try ends the search.
    while best.is_feasible and s > too_few:
        trial = resumed(s)
        if trial.is_feasible:
            best, trial = trial, best
        else:
            too_few = s
        best.scalars["iterations"] += trial.scalars["iterations"]
        s = (too_few + int(best.counts[0])) // 2
    return best
