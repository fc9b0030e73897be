"""What a run returns."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tlambda._types import Array


class Status(enum.IntEnum):
    """Why a run ended. The numbers are stored in result files and never change."""

    CONVERGED = 0
    MAX_ITER = 1
    NON_FINITE = 2
    STOPPED = 3
    INNER_SOLVE_FAILED = 4
    INVALID_INPUT = 5
    GOAL_REACHED = 6
    UNDERDETERMINED = 7
    POOR_FIT = 8

    def __str__(self) -> str:
        return self.name.lower()

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The change between two iterates fell below the tolerance.",
    Status.MAX_ITER: (
        "Did not converge within max_iter steps. Raise max_iter; if the change has stopped "
        "falling, the sets may not meet: use TLambda with a smaller lam. If the answer is "
        "zero, no relative test can pass: set atol."
    ),
    Status.NON_FINITE: (
        "The iterate became NaN or infinite. Check your own operators, and the scale of the data."
    ),
    Status.STOPPED: "The callback stopped the run.",
    Status.INNER_SOLVE_FAILED: (
        "The inner solve (LSQR) could not project onto Mx = b. Check the operator's adjoint and "
        "its conditioning, or pass a dense matrix."
    ),
    Status.INVALID_INPUT: (
        "The measurements contain NaN or infinity, or a pattern is blank, so nothing was solved."
    ),
    Status.GOAL_REACHED: "The share of the power on the support reached the goal.",
    Status.UNDERDETERMINED: (
        "The support does not constrain the image: it has so many pixels that noise would fit the "
        "measured ones too. Give a tighter support or a higher shrinkwrap threshold, and check "
        "which pixels are marked as known."
    ),
    Status.POOR_FIT: (
        "The answer misses much more of the data than noise explains. Check the operator, the "
        "basis, maps and nonneg."
    ),
}


@dataclass(frozen=True, eq=False)
class History:
    """One entry a step. `gap` is None unless both operators are sets."""

    change: Array
    gap: Array | None


class Result:
    """The outcome of a run.

    Attributes
    ----------
    x
        The answer: the last output of the outer operator, so a point of the outer set.
    iterate
        The method's own state. Pass it as `x0` to go on from here; it is not the answer.
    status
        Why the run ended; ``status.message`` says what to try.
    iterations
        Steps taken, without the warm-up.
    change
        ‖x⁺ − x‖ of the last step.
    gap
        ‖P_A y − y‖ at the shadow y = P_B(iterate); None unless both operators are sets.
    history
        The change and the gap after every step, if asked for.
    """

    _shown: tuple[str, ...] = ("change", "gap")

    def __init__(
        self,
        *,
        x: Array,
        iterate: Array | Callable[[], Array],
        status: Status,
        iterations: int,
        change: float,
        gap: float | None,
        history: History | None = None,
    ) -> None:
        self.x, self._iterate, self.status, self.iterations = x, iterate, status, iterations
        self.change, self.gap, self.history = change, gap, history

    @property
    def iterate(self) -> Array:
        if callable(self._iterate):
            self._iterate = self._iterate()
        return self._iterate

    @property
    def converged(self) -> bool:
        """Whether a stopping test was met. A fixed point need not solve the problem."""
        return self.status in (Status.CONVERGED, Status.GOAL_REACHED)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_iterate": self.iterate}

    def __repr__(self) -> str:
        parts = [f"{self.status!s} after {self.iterations} iterations"]
        for name in self._shown:
            if (value := getattr(self, name)) is not None:
                parts.append(
                    f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}"
                )
        return f"{type(self).__name__}({', '.join(parts)}, x: {self.x.dtype} {self.x.shape})"
