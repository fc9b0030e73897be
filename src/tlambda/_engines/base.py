"""What the driver needs of an engine."""

from abc import ABC, abstractmethod
from typing import Any

from tlambda._methods import Coefficients
from tlambda._types import Array


class Engine(ABC):
    """Holds an iterate and takes single steps. It knows nothing of methods or of stopping."""

    @abstractmethod
    def step(self, coefficients: Coefficients) -> tuple[float, float]:
        """Take one step; return ‖x⁺ − x‖ and ‖x⁺‖."""

    @abstractmethod
    def iterate(self) -> Array:
        """A copy of x."""

    @abstractmethod
    def answer(self) -> Array:
        """A copy of the last step's a."""

    @abstractmethod
    def gap(self) -> float:
        """‖T₁y − y‖ at y = T₂x."""

    def snapshot(self) -> dict[str, Any]:
        """Whatever, beyond `iterate()`, it takes to go on with the very same rounding."""
        return {}

    def restore(self, snapshot: dict[str, Any]) -> None:  # noqa: B027
        """Adopt a snapshot if it fits this engine; going on from `iterate()` is right too."""
