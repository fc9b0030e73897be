"""Whether an answer lies in both sets. Each function serves one run, or columns of many."""

from typing import Any

# When the change falls below a tolerance, the distance to the inner set is still about that over
# the angle between the sets. Single precision has no room for more than the first of these.
_OF_ASKED, _OF_ROUNDING, _WIDEST_ROUNDING = 10.0, 100.0, 2e-5

NOT_FEASIBLE = (
    "x is not in both sets: they may not meet, or the run is trapped. If they are not convex, "
    "try another start, or TLambda('auto')."
)
ANOTHER_PROBLEM = (
    "This fixed point does not minimise the sum of the two functions: with a prox map, a relaxed "
    "method such as TLambda with lam below 1 minimises a smoothed sum instead. For the sum itself, "
    "use DouglasRachford() or TLambda('auto')."
)


def allowed_distance(size: Any, atol: float, rtol: float, least_rtol: float) -> Any:
    """How far from a set an answer of this norm may be. `least_rtol` is the default tolerance."""
    rounding = min(_OF_ROUNDING * least_rtol, _WIDEST_ROUNDING)
    return _OF_ASKED * atol + max(_OF_ASKED * rtol, rounding) * size
