"""What a run returns."""

import enum
import functools
import operator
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
    OPERATOR_FAILED = 9

    def __str__(self) -> str:
        return self.name.lower()

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: (
        "The change between two iterates fell below the tolerance. Whether x solves the problem is "
        "another question: see feasible."
    ),
    Status.MAX_ITER: (
        "Did not converge within max_iter steps. Raise max_iter; if the change has stopped "
        "falling, the sets may not meet: use TLambda('auto'), or a smaller lam. If the answer is "
        "zero, no relative test can pass: set atol. If an operator computes in single precision "
        "or inexactly, raise rtol."
    ),
    Status.NON_FINITE: (
        "The iterate became NaN or infinite. Check your own operators, and the scale of the data. "
        "The function of a CompiledSet must write every entry of out."
    ),
    Status.STOPPED: "The callback stopped the run.",
    Status.INNER_SOLVE_FAILED: (
        "The inner solve (LSQR) could not project onto Mx = b. Check the operator's adjoint and "
        "its conditioning, or pass a dense matrix."
    ),
    Status.INVALID_INPUT: (
        "The row's data contain NaN, infinity or a value that its set refuses, or a pattern is "
        "blank, so nothing was solved."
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
    Status.OPERATOR_FAILED: (
        "An operator raised an exception on this row. Give the row to solve to see its traceback."
    ),
}


@dataclass(frozen=True, eq=False)
class History:
    """One entry a step. `gap` is None unless both operators are sets, `lam` unless T_λ ran."""

    change: Array
    gap: Array | None
    lam: Array | None = None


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
    feasible
        `x` lies in both sets: to rounding, or to about the tolerance that was asked for. None
        if an operator is a prox map and no projection, so that there are no two sets.
    iterations
        Steps taken, without the warm-up.
    change
        ‖x⁺ − x‖ of the last step.
    gap
        ‖P_A y − y‖ at the shadow y = P_B(iterate); None where `feasible` is.
    history
        The change, the gap and λ of every step, if asked for.
    """

    _shown: tuple[str, ...] = ("feasible", "change", "gap")
    # Pickles of earlier releases lack these.
    feasible: bool | None = None
    _caution = ""

    def __init__(
        self,
        *,
        x: Array,
        iterate: Array | Callable[[], Array],
        status: Status,
        iterations: int,
        change: float,
        gap: float | Callable[[], float] | None,
        history: History | None = None,
        feasible: bool | None = None,
    ) -> None:
        self.x, self._iterate, self.status, self.iterations = x, iterate, status, iterations
        self.change, self.history, self.feasible = change, history, feasible
        if callable(gap):
            self._measure_gap = gap
        else:
            self.gap = gap

    @functools.cached_property
    def gap(self) -> float | None:
        gap = self._measure_gap()
        self.__dict__.pop("_measure_gap", None)
        return gap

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
        pending = {"_iterate": self.iterate, "gap": self.gap}
        return self.__dict__ | pending

    def __repr__(self) -> str:
        parts = [f"{self.status!s} after {self.iterations} iterations"]
        for name in self._shown:
            if (value := getattr(self, name)) is not None:
                parts.append(
                    f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}"
                )
        line = f"{type(self).__name__}({', '.join(parts)}, x: {self.x.dtype} {self.x.shape})"
        return f"{line}\n{self._caution}" if self._caution else line


@dataclass(frozen=True, eq=False)
class BatchSolution:
    """What `solve_batch` returns: the attributes of a `Result`, with one problem a row.

    `status` has the codes of `Status`. A row that could not be solved has NaN for `x`. `history`
    is a list, if it was asked for. ``solution[i]`` is the `Result` of row i.
    """

    x: Array
    iterate: Array
    status: Array
    feasible: Array | None
    iterations: Array
    change: Array
    gap: Array | None
    history: list[History | None] | None = None

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, row: int) -> Result:
        row = operator.index(row)
        return Result(
            x=self.x[row, ...],
            iterate=self.iterate[row, ...],
            status=Status(self.status[row]),
            iterations=int(self.iterations[row]),
            change=float(self.change[row]),
            gap=None if self.gap is None else float(self.gap[row]),
            history=self.history[row] if self.history else None,
            feasible=None if self.feasible is None else bool(self.feasible[row]),
        )

    def __repr__(self) -> str:
        feasible = "" if self.feasible is None else f"{self.feasible.sum()} feasible, "
        return (
            f"BatchSolution({len(self)} problems, {self.converged.sum()} converged, {feasible}"
            f"x: {self.x.dtype} {self.x.shape})"
        )
