"""The one loop: it owns stopping and the status."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from tlambda._engines.general import GeneralEngine as Engine
from tlambda._methods import Method
from tlambda._operators.frame import InnerSolveError
from tlambda._result import Status


@dataclass
class Run:
    """An engine under a method, and how far it has come."""

    engine: Engine
    method: Method
    iterations: int = 0
    change: float = math.nan

    def drive(
        self,
        steps: int,
        atol: float = 0.0,
        rtol: float = 0.0,
        after_step: Callable[[], Status | None] | None = None,
    ) -> Status:
        """Take up to `steps` steps. `after_step` ends the run by returning a status."""
        may_converge = atol > 0 or rtol > 0
        try:
            for _ in range(steps):
                coefficients = self.method._coefficients(self.iterations + 1)
                change, size = self.engine.step(coefficients)
                self.iterations += 1
                self.change = change
                verdict = after_step() if after_step else None
                if not (math.isfinite(change) and math.isfinite(size)):
                    return Status.NON_FINITE
                if may_converge and (change < atol + rtol * size or change == 0):
                    return Status.CONVERGED
                if verdict is not None:
                    return verdict
        except InnerSolveError:
            return Status.INNER_SOLVE_FAILED
        return Status.MAX_ITER
