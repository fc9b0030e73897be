"""For hard problems: message passing proposes a support, and the quick route judges it."""

from typing import Any, TypeAlias

import numpy as np

from tlambda._operators.dictionary import REAL, Dictionary
from tlambda._recovery import quick
from tlambda._recovery.answers import Answers
from tlambda._recovery.case import Case
from tlambda._scratch import aligned_zeros
from tlambda._types import real_dtype
from tlambda.kernels._lanes import WIDEST, padded
from tlambda.kernels._messages import Beliefs, Passing, Prior, pass_messages
from tlambda.kernels._select import selection_scratch

_MOST_COMPONENTS = 7
_WIDE_ROUNDS = 2


def _prior(means: Any, variances: list[float]) -> Prior:
    count = len(variances)
    return Prior(np.r_[0, [1 / count] * count], np.r_[0.0, means], np.r_[0.0, variances])


# Where the amplitudes' distribution starts from, for real, non-negative and complex signals.
Start: TypeAlias = dict[str, Prior]
_CENTRED = _prior([0, 0], [0.8, 1.2])
MANY_SIZES = {
    "real": _CENTRED,
    "nonneg": _prior([0.3, 0.7, 1.4], [0.05, 0.1, 0.4]),
    "complex": _CENTRED,
}
ONE_SIZE = {
    "real": _prior([-1, 1], [0.03] * 2),
    "complex": _prior(0.95 * np.exp(2j * np.pi * np.arange(6) / 6), [0.1] * 6),
}
ONE_VALUE = dict.fromkeys(("real", "nonneg"), _prior([1], [0.03]))


def passing(case: Case, starts: Start, patience: float) -> None:
    kind = "complex" if case.dictionary.dtype.kind == "c" else "real"
    kind = "nonneg" if case.terms.nonneg else kind
    if kind not in starts:
        return
    start = starts[kind]._replace(means=starts[kind].means.astype(case.dictionary.dtype))
    tight = case.tightened()
    dictionary, terms = tight.dictionary, case.terms
    # A fit on all that is at all likely finds the entries that are too small to stand out.
    room = np.minimum(
        case.limits + np.maximum(dictionary.rank - case.limits, 0) // 2, dictionary.size
    )
    likely = Answers.zeros(len(room), int(room.max()), dictionary.dtype)
    width, samples = likely.indices.shape[1], tight.problems.c.shape[1]
    beliefs = dictionary.scratch.get("beliefs", lambda: _beliefs(dictionary, width, samples), width)
    plan = Passing(start, terms.nonneg, not terms.fewest, float(patience), dictionary.rank)
    expected = np.minimum(case.sparsities + case.sparsities // 4, case.limits)
    view = dictionary.view(0, terms.watch)
    pass_messages(view, beliefs, tight.rows(likely, expected), plan, terms.watch.state)
    terms.watch.check()

    if tight is not case and not dictionary.has_atoms:  # A fit there would run LSQR in every step.
        likely, tight = tight.translated(likely), case
    wide = quick.rounds(tight, room, likely.largest(room), descend=True, most_rounds=_WIDE_ROUNDS)
    wide.outcomes["iterations"] += likely.outcomes["iterations"]
    is_exact = wide.outcomes["residual"] < 1e3 * terms.rounding
    likely[is_exact], likely.outcomes = wide[is_exact], wide.outcomes
    trial = quick.refitted(case, likely if tight is case else tight.translated(likely))
    if terms.effort != "thorough":  # Two routes that agree have found the signal under the noise.
        case.is_settled |= case.agrees_with(trial)
    case.offer(trial)


def _beliefs(dictionary: Dictionary, width: int, samples: int) -> Beliefs:
    narrow, length, count = dictionary.narrow_dtype, padded(dictionary.length), _MOST_COMPONENTS
    real = real_dtype(narrow)
    is_entry = aligned_zeros((length,), real)
    is_entry[: dictionary.length] = dictionary.live()
    return Beliefs(
        Prior(np.zeros(count), np.zeros(count, dictionary.dtype), np.zeros(count)),
        aligned_zeros((length,), narrow),
        aligned_zeros((length,), narrow),
        aligned_zeros((length,), narrow),
        is_entry,
        aligned_zeros((count, WIDEST), real),
        aligned_zeros((2 * count, WIDEST), real),
        aligned_zeros((count, WIDEST), narrow),
        np.zeros((3, count), real),
        aligned_zeros((samples,), REAL),
        *selection_scratch(width),
    )
