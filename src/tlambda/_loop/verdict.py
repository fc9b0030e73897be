"""Whether an answer lies in both sets. Each function serves one run, or columns of many."""

from typing import Any

import numpy as np

# When the change falls below a tolerance, the distance to the inner set is still about that over
# the angle between the sets. So a tolerance is widened, but only while it stays this narrow.
_OF_ASKED, _WIDEST_ASKED = 10.0, 1e-4
_OF_DEFAULT, _WIDEST_DEFAULT = 100.0, 2e-5

NOT_FEASIBLE = (
    "x is not in both sets: they may not meet, the tolerance may be too loose to tell, or, if they "
    "are not convex, the run may be trapped. Then try other starts, with TLambda('auto')."
)
ANOTHER_PROBLEM = (
    "This fixed point does not minimise the sum of the two functions: with a prox map, a relaxed "
    "method such as TLambda with lam below 1 minimises a smoothed sum instead. For the sum itself, "
    "use DouglasRachford() or TLambda('auto')."
)


def allowed_distance(size: Any, atol: float, rtol: float, least_rtol: float) -> Any:
    """How far from a set an answer of this norm may be. `least_rtol` is the default tolerance."""
    larger, smaller = (max, min) if isinstance(size, float) else (np.maximum, np.minimum)
    asked = atol + rtol * size
    widened = larger(asked, smaller(_OF_ASKED * asked, _WIDEST_ASKED * size))
    return larger(widened, min(_OF_DEFAULT * least_rtol, _WIDEST_DEFAULT) * size)
