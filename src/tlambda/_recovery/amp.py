"""For hard problems: approximate message passing proposes a support, and a cheap route fits it."""

import functools
from typing import Any

import numpy as np

from tlambda._operators.dictionary import Dictionary
from tlambda._recovery import quick
from tlambda._recovery.case import Case
from tlambda._scratch import aligned_zeros
from tlambda._types import real_dtype
from tlambda.kernels._amp import Beliefs, Passing, Prior, pass_messages
from tlambda.kernels._lanes import padded
from tlambda.kernels._select import selection_scratch


def _prior(means: Any, variances: list[float]) -> Prior:
    count = len(variances)
    return Prior(np.r_[0, [1 / count] * count], np.r_[0.0, means], np.r_[0.0, variances])


# Where the amplitudes' distribution starts from, and the patience that it gets: entries of many
# sizes, of one size, and of one value.
_MANY_SIZES, _ONE_VALUE = (_prior([0, 0], [0.8, 1.2]), 800.0), (_prior([1], [0.03]), 500.0)
_STARTS = {
    "real": (_MANY_SIZES, (_prior([-1, 1], [0.03] * 2), 500.0), _ONE_VALUE),
    "nonneg": ((_prior([0.3, 0.7, 1.4], [0.05, 0.1, 0.4]), 800.0), _ONE_VALUE),
    "complex": (
        _MANY_SIZES,
        (_prior(0.95 * np.exp(2j * np.pi * np.arange(6) / 6), [0.1] * 6), 500.0),
    ),
}
_MOST_COMPONENTS = {"f": 4, "c": 7}  # of those, with the zero


def passing(case: Case) -> None:
    kind = "complex" if case.dictionary.dtype.kind == "c" else "real"
    for prior, patience in _STARTS["nonneg" if case.settings.nonneg else kind]:
        is_open = case.states["is_open"] & (case.states["budget"] > 0)
        case.among(is_open, functools.partial(_from_prior, prior=prior, patience=patience))


def _from_prior(case: Case, prior: Prior, patience: float) -> None:
    is_tight, limits, s = case.dictionary.is_tight, case.states["limit"], case.sparsities
    likely = case.continued() if is_tight else case.within(case.dictionary.whitened)
    dictionary, settings = likely.dictionary, case.settings
    likely.limit_to(np.clip(s + s // 4, 1, limits))
    likely.widen(width := case.most)
    beliefs = dictionary.scratch.get("beliefs", lambda: _beliefs(dictionary, width), width)
    prior = prior._replace(means=prior.means.astype(dictionary.dtype))
    plan = Passing(prior, settings.nonneg, not settings.fewest, patience, dictionary.rank)
    pass_messages(dictionary.view(0), beliefs, likely.rows, plan)

    case.take_accounts(likely)
    entries = (*likely.rows[1:3], likely.states["count"]) if is_tight else likely.signals()
    trial = quick.refitted(case, *entries, fit=False)
    left_open = np.minimum(trial.states["distance"], case.states["distance"])
    agrees = case.squared_distances(trial) < left_open
    case.offer(trial)
    # Two routes that agree have found the signal under the noise.
    if settings.effort != "thorough":
        case.states["is_open"] &= ~agrees


def _beliefs(dictionary: Dictionary, width: int) -> Beliefs:
    narrow, length = dictionary.narrow_dtype, padded(dictionary.length)
    count, real = _MOST_COMPONENTS[narrow.kind], real_dtype(narrow)
    is_entry = aligned_zeros((length,), real)
    is_entry[: dictionary.length] = dictionary.live()
    x, seen, estimate = aligned_zeros((3, length), narrow)
    return Beliefs(
        Prior(np.zeros(count), np.zeros(count, dictionary.dtype), np.zeros(count)),
        *(x, seen, estimate),
        is_entry,
        aligned_zeros((count, length), real),
        np.zeros((3, count), real),
        *selection_scratch(width),
    )
