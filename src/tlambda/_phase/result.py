"""What a retrieval returns."""

import math
from typing import Any

from tlambda._result import Result
from tlambda._types import Array


class PhaseResult(Result):
    """The `Result` of the best start, how every start fared, and how well they agree.

    Attributes
    ----------
    error
        ‖|Ax| − magnitudes‖/‖magnitudes‖ over the known ones, with A the transform or the `op`.
    feasible
        That error is only rounding. Noisy data never allows it.
    share
        The share of the power of x's image with the measured magnitudes that lies where `x` is
        not zero: what `goal` is compared with. NaN with an `op`.
    support
        The final mask, if the constraint is a `Support`.
    best_start
        The number of the start that `x` comes from.
    errors, start_iterations, start_status
        The error, the steps and the `Status` code of every start.
    good_starts
        Booleans: the starts that fit about as well as the best.
    average
        The mean of the good starts' images, each aligned with `x`.
    agreement
        The mean correlation between two good starts' aligned images, or between the best two if
        only one is good. Below 0.98 they differ by over a fifth. NaN for a single start.
    prtf, prtf_frequencies
        The phase-retrieval transfer function of those same starts on rings of this many cycles
        a pixel: 1 where they all have the same phases. NaN for a single start, and with an `op`.
    """

    best_start: int
    errors: Array
    start_iterations: Array
    start_status: Array
    # The defaults are for pickles of version 0.1.0, which lack these.
    agreement: float = math.nan
    good_starts: Array = None  # type: ignore[assignment]
    average: Array = None  # type: ignore[assignment]
    prtf: Array = None  # type: ignore[assignment]
    prtf_frequencies: Array = None  # type: ignore[assignment]

    def __init__(self, *, error: float, share: float, support: Array | None, **common: Any) -> None:
        super().__init__(**common)
        self.error, self.share, self.support = error, share, support

    @property
    def _shown(self) -> tuple[str, ...]:  # type: ignore[override]
        measured = (name for name in ("share", "agreement") if not math.isnan(getattr(self, name)))
        return ("error", *measured)
