"""What the loop needs of a step."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from tlambda._methods import Method
from tlambda._types import Array
from tlambda.kernels._address import Bound
from tlambda.kernels._loop import RUN

HOOK = (np.zeros(1, RUN),)  # the points of a `Bound` that the loop calls


class Step(ABC):
    """Holds an iterate, and the kernels that act on it. It knows nothing of stopping."""

    take: Bound
    rescales = False  # whether it computes in other units than the caller's

    def prepare(self, method: Method) -> None:  # noqa: B027
        """Get ready for steps of this method."""

    @abstractmethod
    def iterate(self) -> Array:
        """A copy of x."""

    @abstractmethod
    def answer(self) -> Array:
        """A copy of the last step's a."""

    @abstractmethod
    def gap_hook(self) -> Bound:
        """What measures the run's `gap`."""

    @abstractmethod
    def memory(self) -> tuple[Bound, Bound, list[Array]]:
        """The hook that keeps a, the one that sets x to T₂ of the kept a, and where that is."""

    @abstractmethod
    def judge(self, runs: Array) -> None:
        """As `kernels._verdict.judge`."""

    def snapshot(self) -> dict[str, Any]:
        """Whatever, beyond `iterate()`, it takes to go on with the very same rounding."""
        return {}

    def restore(self, snapshot: dict[str, Any]) -> bool:
        """Adopt a snapshot, and say whether it fitted. Going on from `iterate()` is right too."""
        return not snapshot
